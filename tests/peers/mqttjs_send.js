// Publishes over WebSocket with MQTT.js: from Node, or from a web page in Chromium.
// Prints "done" once the messages are acknowledged, or else "refused".

/* global window */

const { execSync } = require("node:child_process");
const fs = require("node:fs");
const path = require("node:path");

const plan = JSON.parse(fs.readFileSync(process.argv[2], "utf8"));

async function publish({ url, version, sizes, ca }, mqtt = window.mqtt) {
  const options = { protocolVersion: version, reconnectPeriod: 0, ca };
  const client = await mqtt.connectAsync(url, options, false).catch(() => null);
  if (!client) return "refused";
  await Promise.all(sizes.map((size) => client.publishAsync("a/js", "x".repeat(size), { qos: 1 })));
  await client.endAsync();
  return "done";
}

async function inBrowser() {
  const executablePath = execSync("command -v chromium").toString().trim();
  const browser = await require("playwright-core").chromium.launch({ executablePath, args: ["--disable-gpu"] });
  try {
    const page = await browser.newPage();
    await page.goto(plan.page);
    await page.addScriptTag({ path: path.join(process.env.NODE_PATH, "mqtt/dist/mqtt.min.js") });
    return await page.evaluate(publish, plan);
  } finally {
    await browser.close();
  }
}

(plan.page ? inBrowser() : publish(plan, require("mqtt"))).then(console.log);
