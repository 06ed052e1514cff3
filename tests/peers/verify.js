// Says whether a request's signature holds: by the standardwebhooks library, or for ed25519,
// which that does not have, by Node's own.

const crypto = require("node:crypto");
const fs = require("node:fs");
const { Webhook } = require("standardwebhooks");

const { secret, headers, body } = JSON.parse(fs.readFileSync(process.argv[2], "utf8"));

function holds() {
  if (!secret.startsWith("whpk_")) return new Webhook(secret).verify(body, headers) !== undefined;
  const x = Buffer.from(secret.slice(5), "base64").toString("base64url");
  const key = crypto.createPublicKey({ key: { kty: "OKP", crv: "Ed25519", x }, format: "jwk" });
  const signed = Buffer.from(`${headers["webhook-id"]}.${headers["webhook-timestamp"]}.${body}`);
  const signatures = headers["webhook-signature"].split(" ").filter((one) => one.startsWith("v1a,"));
  return signatures.some((one) => crypto.verify(null, signed, key, Buffer.from(one.slice(4), "base64")));
}

try {
  console.log(holds());
} catch (error) {
  console.log(error.message);
}
