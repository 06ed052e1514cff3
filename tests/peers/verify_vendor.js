// Says whether a request's signature holds, by GitHub's, Stripe's or Slack's own library.

const fs = require("node:fs");

const { vendor, secret, headers, body } = JSON.parse(fs.readFileSync(process.argv[2], "utf8"));

const verifiers = {
  // An import does not look in NODE_PATH by itself.
  github: async () => (await import(`${process.env.NODE_PATH}/@octokit/webhooks-methods/dist-node/index.js`))
    .verify(secret, body, headers["x-hub-signature-256"]),
  stripe: async () => require("stripe").webhooks.constructEvent(body, headers["stripe-signature"], secret) !== undefined,
  slack: async () => require("@slack/bolt").isValidSlackRequest({
    signingSecret: secret,
    body,
    headers: { ...headers, "x-slack-request-timestamp": Number(headers["x-slack-request-timestamp"]) },
  }),
};

verifiers[vendor]().then(console.log, (error) => console.log(error.message));
