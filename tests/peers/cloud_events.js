// Sends an event of the CloudEvents SDK in both modes over MQTT 5, AMQP 1.0 and HTTP, and reads each request
// that comes of it with the same SDK. Prints "done" if all are that event.

const assert = require("node:assert/strict");
const fs = require("node:fs");
const http = require("node:http");
const { CloudEvent, HTTP, MQTT } = require("cloudevents");
const mqtt = require("mqtt");
const rhea = require("rhea");

const { ports, routes } = JSON.parse(fs.readFileSync(process.argv[2], "utf8"));
const attributes = {
  id: "e1", source: "/plant/7", type: "com.example.reading", subject: "boiler",
  time: "2030-01-31T12:00:00.000Z", datacontenttype: "application/json", region: "eu",
};
const event = new CloudEvent({ ...attributes, data: { temp: 81 } });
const structured = HTTP.structured(event);
const defined = (object) => Object.fromEntries(Object.entries(object).filter(([, value]) => value !== undefined));

async function send() {
  const client = await mqtt.connectAsync(`mqtt://127.0.0.1:${ports.mqtt}`, { protocolVersion: 5 });
  for (const message of [MQTT.binary(event), MQTT.structured(event)]) {
    const userProperties = defined(message["User Properties"]);
    const properties = { contentType: message.PUBLISH["Content Type"], ...(userProperties.id && { userProperties }) };
    await client.publishAsync("events", JSON.stringify(message.payload), { qos: 1, properties });
  }
  await client.endAsync();

  for (const { headers, body } of [HTTP.binary(event), structured]) {
    const answer = await fetch(`http://127.0.0.1:${ports.api}/api/v1/topics/events`, { method: "POST", headers, body });
    assert.equal(answer.status, 202);
  }

  // The SDK has no AMQP binding, so this follows that binding's specification.
  const { datacontenttype, ...rest } = { ...attributes, specversion: "1.0", time: new Date(attributes.time) };
  const properties = Object.fromEntries(Object.entries(rest).map(([name, value]) => [`cloudEvents:${name}`, value]));
  const data = (text) => rhea.message.data_section(Buffer.from(text));
  rhea.connect({ host: "127.0.0.1", port: ports.amqp }).open_sender("events").once("sendable", ({ sender }) => {
    sender.send({ content_type: datacontenttype, application_properties: properties, body: data('{"temp": 81}') });
    sender.send({ content_type: structured.headers["content-type"], body: data(structured.body) });
  });
}

let left = 6 * routes;
http.createServer(async (request, response) => {
  const body = Buffer.concat(await request.toArray()).toString();
  const got = HTTP.toEvent({ headers: request.headers, body });
  assert.ok(got.cloneWith({}).validate());
  assert.deepEqual(got.data, request.url === "/shaped" ? { hot: true } : { temp: 81 });
  Object.entries(attributes).forEach(([name, value]) => assert.equal(got[name], value, name));
  response.end(() => {
    if (--left > 0) return;
    console.log("done");
    process.exit();
  });
}).listen(ports.receiver, "127.0.0.1", send);
