// Uses the dashboard in headless Chromium as an operator would. Prints "done" if all is well.

/* global document */

const assert = require("node:assert/strict");
const { execSync } = require("node:child_process");
const fs = require("node:fs");
const { chromium } = require("playwright-core");

const { url, token, hook, markup } = JSON.parse(fs.readFileSync(process.argv[2], "utf8"));

async function use(page) {
  const press = (name) => page.getByRole("button", { name, exact: true }).filter({ visible: true }).click();
  const go = (name) => page.getByRole("link", { name, exact: true }).click();
  const see = (text) => page.getByText(text).filter({ visible: true }).first().waitFor();

  await page.goto(url);
  for (const [given, answer] of [["wrong", "That token was refused."], [token, "No request has been sent yet."]]) {
    await page.getByLabel("Token").fill(given);
    await page.keyboard.press("Enter");
    await see(answer);
  }
  await page.locator("#throughput svg polyline").first().waitFor({ state: "attached" });
  await go("Dead letters");
  await see("No dead letter matches.");

  for (const id of [markup, "second", "third"]) {
    await go("Send a test");
    await page.getByLabel("URL").fill(hook);
    await page.getByLabel("Message id, if any").fill(id);
    await page.getByLabel("Headers").fill("Authorization: Bearer hunter2");
    await press("Send");
    await page.locator("#send-result").getByRole("link", { name: id }).click();
    await page.locator("#job h3").getByText(id).waitFor();
    await page.locator("#job").getByText("rejected").waitFor();
    assert.equal(await page.locator(".timeline pre").textContent(), markup);
  }

  await go("Dead letters");
  await page.getByRole("button", { name: `Inspect ${markup}` }).press("Enter");
  await see("authorization: ***");
  assert.ok(!(await page.content()).includes("hunter2"));
  await page.getByRole("dialog").getByRole("button", { name: "Replay" }).click();
  await see("Replayed 1 dead letter.");
  await page.getByLabel(`Select ${markup}`).waitFor({ state: "detached" });
  await page.getByLabel("Within").fill("soon");
  await press("Filter");
  await see("Parameter 'since' must be");
  await page.getByLabel("Within").fill("1h");
  await press("Filter");
  for (const id of ["second", "third"]) await page.getByLabel(`Select ${id}`).press("Space");
  await press("Replay selected");
  await see("Replayed 2 dead letters.");

  await go("Jobs");
  await page.getByLabel("Message id").filter({ visible: true }).fill(markup);
  await page.keyboard.press("Enter");
  await page.locator("#job").getByText("delivered").waitFor();
  assert.equal(await page.locator(".timeline li").count(), 2);
  assert.equal(await page.locator("img").count(), 0);

  await page.setViewportSize({ width: 360, height: 700 });
  for (const name of ["Jobs", "Dead letters", "Send a test", "Overview"]) {
    await go(name);
    await page.locator("[aria-current]").getByText(name).waitFor();
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= 360), `${name} is too wide`);
  }
  await page.getByRole("button", { name: /^Pause / }).focus();
  await page.keyboard.press("Enter");
  await see("1 paused");
  await page.keyboard.press("Enter");
  await see("Healthy");

  await page.route("**/api/**", (route) => route.abort());
  await see("Harepost does not answer.");
}

(async () => {
  const executablePath = execSync("command -v chromium").toString().trim();
  const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
  try {
    const [page, problems] = [await browser.newPage(), []];
    page.setDefaultTimeout(20_000);
    page.on("pageerror", (error) => problems.push(error.message));
    page.on("dialog", (dialog) => problems.push(`dialog: ${dialog.message()}`));
    page.on("console", (message) => message.text().includes("Content Security Policy") && problems.push(message.text()));
    page.on("request", (request) => request.url().startsWith(url) || problems.push(request.url()));
    await use(page);
    assert.deepEqual(problems, []);
    console.log("done");
  } finally {
    await browser.close();
  }
})();
