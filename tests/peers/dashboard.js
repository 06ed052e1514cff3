// Uses the dashboard in headless Chromium as an operator would. Prints the name of each journey that has passed.

/* global document */

const assert = require("node:assert/strict");
const { execSync } = require("node:child_process");
const fs = require("node:fs");
const { chromium } = require("playwright-core");

const { url, token, hook, markup, pictures } = JSON.parse(fs.readFileSync(process.argv[2], "utf8"));

async function post(jobs) {
  const answer = await fetch(`${url}api/v1/jobs`, { method: "POST", headers: { Authorization: `Bearer ${token}` }, body: JSON.stringify(jobs) });
  assert.equal(answer.status, 202);
}

// A list stays as it was loaded, so a journey waits for what it is to show.
async function untilDead(total) {
  for (let tries = 0; tries < 600; tries++) {
    const answer = await fetch(`${url}api/v1/dead?order=newest&limit=1`, { headers: { Authorization: `Bearer ${token}` } });
    if ((await answer.json()).total === total) return;
    await new Promise((resolve) => setTimeout(resolve, 50));
  }
  assert.fail(`There never were ${total} dead letters.`);
}

const many = (count, job) => Array.from({ length: count }, (_, number) => job(number));

function operator(page) {
  const visible = (locator) => locator.filter({ visible: true }).first();
  return {
    page,
    press: (name) => visible(page.getByRole("button", { name, exact: true })).click(),
    go: (name) => visible(page.getByRole("link", { name, exact: true })).click(),
    see: (text) => visible(page.getByText(text)).waitFor(),
    fill: (label, text) => visible(page.getByLabel(label)).fill(text),
    open: (place) => page.goto(`${url}#${place}`),
    picture: (name) => pictures && page.screenshot({ path: `${pictures}/${name}.png`, fullPage: true }),
  };
}

async function logIn({ page, see, fill, go }) {
  await page.goto(url);
  for (const [given, answer] of [["wrong", "That token was refused."], [token, "doors"]]) {
    await fill("Token", given);
    await page.keyboard.press("Enter");
    await see(answer);
  }
  await page.getByLabel("Time range").selectOption("1d");
  await page.locator("#throughput svg").getByText("-20 h").waitFor({ state: "attached" });
  await page.getByLabel("Time range").selectOption("5m");
  await go("Dead letters");
  await see("No dead letter matches.");
}

async function followOneJob({ page, press, go, see, fill, picture }) {
  await go("Send a test");
  await fill("URL or named destination", `${hook}/moved`);
  await fill("Message id, if any", markup);
  await fill("Headers", "Authorization: Bearer hunter2");
  await press("Send");
  await go(markup);
  for (const text of ["The receiver has refused it for good", "authorization: ***", '{"hello": "world"}', "Redirected by 307"]) await see(text);
  assert.equal(await page.locator(".timeline pre").textContent(), markup);
  assert.ok(!(await page.content()).includes("hunter2"));
  await picture("dead-job");
  await press("Replay");
  await fill("Send to another", `${hook}/mended`);
  await press("Replay 1");
  await see("The receiver has taken it.");
  assert.equal(await page.locator(".timeline li").count(), 2);
}

async function actOnDeadLetters({ page, press, go, see, fill, picture }) {
  await post(many(30, (number) => ({ url: `${hook}/gone/${number < 10 ? "invoices" : "orders"}`, message_id: `event-${number}` })));
  await page.locator("#health").getByText("1 failing").waitFor();
  await untilDead(30);
  await go("Dead letters");
  await see("30 dead letters match.");
  await picture("dead");
  await fill("Within", "soon");
  await see("Parameter 'since' must be");
  await fill("Within", "");
  await see("30 dead letters match.");
  await fill("Path has", "invoices");
  await press("Replay all that match");
  await see("Replay 10 dead letters?");
  await fill("Send to another", `${hook}/other`);
  await picture("replay");
  await press("Replay 10");
  await see("Replayed 10 dead letters.");
  await fill("Path has", "");
  await see("20 dead letters match.");
  for (const id of ["event-11", "event-12"]) await page.getByLabel(`Select ${id}`).press("Space");
  await press("Delete selected");
  await press("Delete 2");
  await see("18 dead letters match.");
}

async function mendADestination({ page, press, go, see, fill, open, picture }) {
  await go("Destinations");
  await press("Add a destination");
  await page.getByLabel("Name", { exact: true }).fill("acme");
  await fill("URL", `${hook}/down/acme`);
  await fill("Rate", "often");
  await press("Add");
  await see("must be a rate");
  await fill("Rate", "");
  await press("Add");
  await see("No attempt has ended since");
  await post([...many(300, (number) => ({ destination: "acme", message_id: `order-${number}`, body: { number } })),
    { destination: "acme", message_id: "reminder", deliver_after: "1d" }]);
  await see("Its breaker is open");
  await page.locator("#destination dd").getByText("300", { exact: true }).waitFor();
  await picture("destination");
  await open("jobs/order-150");
  await see(/waits for its destination.*breaker is open/);
  await picture("waiting-job");
  await open("jobs/reminder");
  await see("It is scheduled for");
  await press("Cancel");
  await press("Cancel the job");
  await see("It was cancelled");
  await go("acme");
  await press("Pause acme");
  await see("Nothing is sent until it is resumed");
  await press("Edit");
  await fill("URL", `${hook}/acme`);
  await press("Save");
  await press("Resume acme");
  await press("Retry now");
  await page.locator("#destination dd").first().getByText("0", { exact: true }).waitFor();
}

async function findAStuckKey({ page, go, see, fill, open, picture }) {
  await post(many(3, (number) => ({ destination: "doors", message_id: `door-${number}`, ordering_key: "front" })));
  await open("jobs/door-2");
  await see("It waits behind job door-0");
  await go("doors");
  await see("Stuck ordering keys");
  await go("Its jobs");
  await see("behind its key");
  await fill("Status", "5xx");
  await page.getByRole("link", { name: "door-2" }).waitFor({ state: "detached" });
  assert.equal(await page.locator("#jobs-list tbody tr").count(), 1);
  await open("jobs?source=api");
  await see("order-");
  await picture("jobs");
  await go("Overview");
  await page.locator("#throughput svg polyline").first().waitFor({ state: "attached" });
  await see("doors");
  await picture("overview");
}

async function useAPhone({ page, open, see, picture }) {
  await page.setViewportSize({ width: 360, height: 700 });
  const places = { jobs: "Show more", dead: "event-", destinations: "Hosts", "destinations/doors": "Stuck", "jobs/door-0": "Back soon", overview: "Sources" };
  for (const [place, text] of Object.entries(places)) {
    await page.goto("about:blank");
    await open(place);
    await see(text);
    const { width, height } = await page.evaluate(() => ({ width: document.documentElement.scrollWidth, height: document.documentElement.scrollHeight }));
    assert.ok(width <= 360 && height < 2400, `${place} is ${width} by ${height}`);
    await picture(`phone-${place.replace("/", "-")}`);
  }
}

async function use(page) {
  for (const journey of [logIn, followOneJob, actOnDeadLetters, mendADestination, findAStuckKey, useAPhone]) {
    await journey(operator(page));
    assert.equal(await page.locator("img").count(), 0);
    console.log(journey.name);
  }
  await page.route("**/api/**", (route) => route.abort());
  await operator(page).see("Harepost does not answer.");
}

(async () => {
  const executablePath = execSync("command -v chromium").toString().trim();
  const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
  try {
    const [page, problems] = [await browser.newPage(), []];
    page.setDefaultTimeout(60_000);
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
