// Sends what a JSON file describes with rhea, and prints each message's outcome.

const fs = require("node:fs");
const rhea = require("rhea");

const plan = JSON.parse(fs.readFileSync(process.argv[2], "utf8"));
const url = new URL(plan.url);
const read = (path) => path && fs.readFileSync(path);
const ids = {
  ulong: Number,
  uuid: (text) => rhea.types.wrap_uuid(rhea.string_to_uuid(text)),
  binary: (hex) => rhea.types.wrap_binary(Buffer.from(hex, "hex")),
  string: String,
};

function message(spec) {
  const data = spec.data && rhea.message.data_sections(spec.data.map((part) => Buffer.from(part)));
  return {
    durable: true,
    subject: spec.subject,
    application_properties: spec.properties,
    message_id: spec.id === undefined ? undefined : ids[spec.id_type ?? "string"](spec.id),
    ttl: spec.ttl,
    absolute_expiry_time: spec.expiry && new Date(spec.expiry),
    body: data ?? (spec.binary === undefined ? spec.value : Buffer.from(spec.binary)),
  };
}

const connection = rhea.connect({
  host: url.hostname,
  port: url.port,
  username: plan.user,
  password: plan.password,
  reconnect: false,
  ...(plan.ca && { transport: "tls", servername: "localhost", ca: read(plan.ca), cert: read(plan.cert), key: read(plan.key) }),
});

let sent = 0;
let open = plan.messages.length;

function report(index, outcome) {
  console.log(index, outcome);
  if (--open === 0) setImmediate(() => connection.close());
}

for (let number = 0; number < (plan.sessions ?? 1); number++) {
  const session = connection.create_session();
  session.begin();
  for (let link = 0; link < (plan.links ?? 1); link++) {
    const sender = session.open_sender({ target: plan.address ?? "jobs", snd_settle_mode: plan.settled ? 1 : 2 });
    const send = () => {
      for (let share = plan.links ? 5 : Infinity; share > 0 && sender.sendable() && sent < plan.messages.length; share--) {
        const spec = plan.messages[sent];
        const delivery = spec.raw ? sender.send(Buffer.from(spec.raw, "hex"), undefined, 0) : sender.send(message(spec));
        delivery.index = sent++;
        if (plan.settled) report(delivery.index, "sent");
      }
    };
    sender.once("sendable", () => {
      send();
      if (!plan.links) sender.on("sendable", send);
    });
  }
}

connection.on("accepted", ({ delivery }) => report(delivery.index, "accepted"));
connection.on("rejected", ({ delivery }) => {
  const { condition, description } = delivery.remote_state.error;
  report(delivery.index, `rejected ${condition} ${description}`);
});
connection.on("connection_error", ({ error }) => console.log("error", error?.message));
connection.on("disconnected", ({ error }) => open > 0 && console.log("error", error?.message));
