// The dashboard as its users meet it. Every test also demands that the page threw nothing, broke no rule of
// its content security policy, and asked no other origin for anything.

import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { after, before, test } from "node:test";
import axe from "axe-core";
import { CLOUD, launchBrowser, PATIENCE, PLANT, Site, until } from "./site.js";

const site = new Site();
let browser, admin;

before(async () => {
  browser = await launchBrowser();
  await site.start({ hub: [], press: [], "zeta-1": ["--tenant", "zeta"] }, "press");
  admin = site.token("operator");
});

after(async () => {
  await browser?.close();
  await site.close();
});

const linkTo = (node, token) => `${site.nodes[node].url}/#token=${token}`;

async function visit(t, url, options = {}) {
  const context = await browser.newContext({ viewport: { width: 1360, height: 900 }, reducedMotion: "reduce", ...options });
  context.setDefaultTimeout(PATIENCE);
  const [page, faults] = [await context.newPage(), []];
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on("dialog", (dialog) => faults.push(`a dialog: ${dialog.message()}`) && dialog.dismiss());
  page.on("console", (message) => /Content Security Policy|Trusted/.test(message.text()) && faults.push(message.text()));
  page.on("request", (request) => new URL(request.url()).origin !== new URL(url).origin && faults.push(request.url()));
  t.after(async () => {
    await context.close();
    assert.deepEqual(faults, []);
  });
  await page.goto(url);
  return Object.assign(page, { faults });
}

// Waits for something under `selector` that holds all of `texts`.
const sees = (page, selector, ...texts) =>
  texts.reduce((found, hasText) => found.filter({ hasText }), page.locator(selector)).first().waitFor();

const seesRow = (page, table, cells) =>
  page.locator(table).getByRole("row", { name: cells.join(" "), exact: true }).waitFor();

async function tail(page, pattern) {
  await page.getByLabel("Pattern").fill(pattern);
  await page.getByRole("button", { name: "Start" }).click();
  await sees(page, "#tail-state", "Listening");
}

// Oldest first.
const payloads = async (page) => (await page.locator("#events .payload").allTextContents()).reverse();

test("the link that `mesh dev` prints opens with no warning, and its token leaves the address bar", async (t) => {
  const { child, output } = await site.spawn(["dev", "--dir", "dev"], /Ctrl-C/);
  t.after(() => site.stop(child));
  const link = output.match(/\S+#token=\S+/)[0];
  const page = await visit(t, link);
  await sees(page, "#members-note", "3 alive");
  assert.equal(page.url(), link.split("#")[0]);
  await page.reload();
  await sees(page, "#pulse", "Live");

  // The API's own port has it too, for a browser that takes the certificate.
  const secure = await visit(t, `${output.match(/https:\S+/)[0]}/${new URL(link).hash}`, { ignoreHTTPSErrors: true });
  await tail(secure, "demo.*");
  await page.getByLabel("Topic").fill("demo.hello");
  await page.getByLabel("Payload").fill("hello, wörld");
  await page.getByRole("button", { name: "Publish" }).click();
  await sees(secure, "#events li", "demo.hello", "hello, wörld");
});

test("it asks for a token, says why one is refused, and forgets it on signing out", async (t) => {
  const page = await visit(t, site.nodes.hub.url);
  const enter = async (token) => {
    await page.getByLabel("Token").fill(token);
    await page.keyboard.press("Enter");
  };
  await enter("nonsense");
  await sees(page, "#refusal", "does not take this token", "JWT");
  await enter("nön sense");
  await sees(page, "#refusal", "ASCII");
  await enter(` ${admin} `);
  await sees(page, "#viewer", "operator");
  await page.getByRole("button", { name: "Sign out" }).click();
  await page.reload();
  await page.getByLabel("Token").waitFor();
  await page.goto(linkTo("hub", admin));
  await sees(page, "#viewer", "operator");
  assert.ok(!page.url().includes("token"));
});

test("a token that expires takes what it showed with it", async (t) => {
  const page = await visit(t, site.nodes.hub.url);
  await page.goto(linkTo("hub", site.token("brief", ["--admin", "--ttl", "15s"])));
  await sees(page, "#viewer", "expires in");
  await sees(page, "#refusal", "Your token has expired");
  assert.doesNotMatch(await page.locator("body").innerText(), /com\.acme|press/);
  assert.equal(await page.evaluate(() => sessionStorage.length), 0);
});

test("it shows members, links, gateways, rates and queues", async (t) => {
  const page = await visit(t, linkTo("hub", admin));
  await sees(page, "#queues", "No queues");
  await sees(page, "#members tr", "press", "alive", "direct", " ms");
  await sees(page, "#members tr", "bridge", "gateway");
  await sees(page, "#gateways tr", `from ${CLOUD}`, "bridge", "serving");
  await sees(page, "#map .other", CLOUD);
  assert.equal(await page.locator("#map .member").count(), 4);

  await tail(page, "rates.*");
  for (const [node, chart] of [["hub", "Events published"], ["press", "Events from other nodes"]]) {
    assert.match(await page.locator(".chart", { hasText: chart }).innerText(), /peak 0\/s/);
    await site.publish(node, admin, Array(300).fill({ topic: "rates.a", payload: 1 }));
    await sees(page, ".chart", chart, /peak [1-9]/);
  }
  await sees(page, "#tail-count", "the latest 200 of 600 events");
  assert.equal((await payloads(page)).length, 200);

  await site.call("press", admin, "PUT /api/v1/queues/jobs", {});
  for (const payload of [1, 2, 3]) await site.call("press", admin, "POST /api/v1/queues/jobs/messages", { payload });
  await site.call("press", admin, "POST /api/v1/queues/jobs/receive", {});
  await seesRow(page, "#queues", ["jobs", "2", "1", "3 B"]);
});

test("denials by the ACL, a tenant's bounds and a gateway each show where they belong", async (t) => {
  const page = await visit(t, linkTo("bridge", admin));
  await page.getByLabel("Topic").fill("safety.stop");
  await page.getByRole("button", { name: "Publish" }).click();
  await sees(page, "#receipt", "Refused", "access rules");
  await sees(page, "#denials tr", "ACL", "operator", "publish safety.stop");
  await site.publish("bridge", site.token("eve", ["--admin", "--tenant", "zeta"]), { topic: "omega.a", payload: 1 });
  await sees(page, "#denials tr", "eve", "outside tenant zeta");
  await site.publish("hub", admin, ["line.1.badge", "line.1.speed"].map((topic) => ({ topic, payload: 1 })));
  await sees(page, "#denials tr", "gateway", `route to ${CLOUD}`, "line.1.badge", "denied_topic");
  await seesRow(page, "#gateways", [`to ${CLOUD}`, "bridge", "serving", "1", "1", "0", "0"]);

  // The other realm's admin, at the same node, is told neither the name nor the count.
  const cloud = site.token("operator", ["--admin"], CLOUD);
  const { crossings, denials } = JSON.parse((await site.call("bridge", cloud, "GET /dashboard/overview")).text);
  assert.deepEqual([denials, crossings.map(({ counts }) => counts?.denied)], [[], [0, undefined]]);

  await page.getByLabel("Realm").selectOption(CLOUD);
  await page.getByLabel("Pattern").fill("salaries");
  await page.getByRole("button", { name: "Start" }).click();
  await sees(page, "#tail-state", "Refused", "has not made salaries public");
  await sees(page, "#denials tr", "gateway", "subscribe salaries");
  await tail(page, "prices.*");
  await site.publish("bridge", cloud, { topic: "prices.power", payload: 31 });
  await sees(page, "#events li", "prices.power");
});

test("what another node may not send is denied where it arrives", async (t) => {
  const page = await visit(t, linkTo("hub", admin));
  await tail(page, "safety.*");
  for (const qos of [0, 1]) {
    assert.equal(await site.publish("press", admin, { topic: `safety.qos${qos}`, payload: 1, qos }), 201);
    await sees(page, "#denials tr", "node press", `publish safety.qos${qos}`);
  }
  assert.deepEqual(await payloads(page), []);
});

test("a tenant is told nothing of other tenants, their nodes or the realm's traffic", async (t) => {
  const [omega, zeta] = ["omega", "zeta"].map((tenant) => site.token("app", ["--admin", "--tenant", tenant]));
  const page = await visit(t, linkTo("hub", omega));
  await sees(page, "#viewer", "tenant omega");
  await tail(page, "**");
  await site.call("hub", zeta, "PUT /api/v1/queues/zeta.jobs", {});
  await site.call("hub", omega, "PUT /api/v1/queues/omega.jobs", {});
  for (const topic of ["zeta.secret", "omega.probe"]) await site.publish("hub", zeta, { topic, payload: "zeta" });
  for (const topic of ["omega.own", "elsewhere"]) await site.publish("hub", omega, { topic, payload: "omega" });
  await sees(page, "#events li", "omega.own");
  await sees(page, "#queues tr", "omega.jobs");
  await sees(page, "#denials tr", "elsewhere");
  await sees(page, ".chart", "Messages sent", /peak (?!0\/)/);

  const told = async (token) => {
    const answers = ["overview", "queues"].map((route) => site.call("hub", token, `GET /dashboard/${route}`));
    return (await Promise.all(answers)).map(({ text }) => text).join();
  };
  const [shown, toTenant, toAdmin] = [await page.locator("body").innerText(), await told(omega), await told(admin)];
  for (const secret of ["zeta.jobs", "zeta-1", "omega.probe", '"press"', "bridge", "bytes_sent"]) {
    assert.ok(toAdmin.includes(secret) && !toTenant.includes(secret), secret);
  }
  assert.doesNotMatch(shown, /zeta|bridge/);
});

test("markup in topics, payloads, headers and names is shown as text", async (t) => {
  const markup = `"'><img/src=x/onerror=alert(1)><script>alert(2)</script>&amp;`;
  const page = await visit(t, linkTo("hub", site.token(markup)));
  await tail(page, "hostile.*");
  const topic = `hostile.${markup}`;
  await site.publish("hub", admin, [
    { topic, payload: markup },
    { topic, payload_base64: Buffer.from(`${markup}\u202e\x1b[2J`).toString("base64") },
    { topic, payload_base64: "//4A" },
    { topic, payload: 0, headers: { a: markup, payload: '"payload":}' } },
    { topic, payload: "x".repeat(500_000) },
  ]);
  await page.getByLabel("Topic").fill(topic);
  await page.getByLabel("Payload").fill('{"id":  12345678901234567890}');
  await page.keyboard.press("Control+Enter");
  await sees(page, "#tail-count", "6 events");
  assert.deepEqual(await payloads(page), [
    JSON.stringify(markup),
    `${markup}\\u202e\\u001b[2J`,
    "3 B of binary: ff fe 00",
    `0a: ${markup}\npayload: "payload":}`,
    `"${"x".repeat(1999)}… 498,002 more characters`,
    '{"id":  12345678901234567890}',
  ]);
  await site.call("hub", admin, `PUT /api/v1/queues/${encodeURIComponent(markup)}`, {});
  await site.publish("hub", site.token(markup, []), { topic, payload: 1 });
  for (const where of ["#events .topic", "#viewer", "#queues td", "#denials td.prose"]) await sees(page, where, markup);
  assert.equal(await page.locator("body script, main img").count(), 0);

  // Were a script of the page to slip, the browser would stop it.
  await assert.rejects(page.evaluate((text) => (document.body.innerHTML = text), markup), /TrustedHTML/);
  await until("the browser's complaint", () => page.faults.pop());
});

test("the tail misses and repeats nothing across a broken connection and a restart", async (t) => {
  // The browser reaches the node through this, which can drop its connections and refuse new ones.
  const [sockets, streams] = [new Set(), []];
  let broken = false;
  const proxy = createServer((client) => {
    if (broken) return client.destroy();
    const server = connect(new URL(site.nodes.press.url).port, "127.0.0.1");
    client.on("data", (head) => head.includes("GET /api/v1/events/stream") && streams.push(String(head)));
    for (const [from, to] of [[client, server], [server, client]]) {
      sockets.add(from);
      from.on("error", () => to.destroy()).on("close", () => to.destroy()).pipe(to);
    }
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  t.after(() => proxy.close());
  const ticketOf = (head) => head.match(/ticket=(\w+)/)[1];
  const publish = async (payload) => assert.equal(await site.publish("hub", admin, { topic: "resume.a", payload }), 201);

  const page = await visit(t, `http://127.0.0.1:${proxy.address().port}/#token=${admin}`);
  await tail(page, "resume.*");
  await publish(1);
  await sees(page, "#tail-count", "1 event");

  broken = true;
  sockets.forEach((socket) => socket.destroy());
  await sees(page, "#tail-state", "Reconnecting");
  await sees(page, "#trouble", "does not answer");
  await publish(2);
  broken = false;
  await sees(page, "#tail-count", "2 events");
  await sees(page, "#pulse", "Live");
  assert.equal(ticketOf(streams.at(-1)), ticketOf(streams[0]));
  assert.match(streams.at(-1), /^last-event-id: \S+/im);

  // A node that restarts has forgotten its tickets.
  const watcher = await visit(t, linkTo("hub", admin));
  await site.stop(site.nodes.press.child);
  await sees(watcher, "#members tr", "press", "left");
  await publish(3);
  await site.restart("press");
  await sees(page, "#tail-state", "Listening");
  await publish(4);
  await sees(page, "#events .payload", "4");
  assert.deepEqual(await payloads(page), ["1", "2", "3", "4"]);
  assert.notEqual(ticketOf(streams.at(-1)), ticketOf(streams[0]));
  assert.ok(streams.every((head) => !head.split("\r\n")[0].includes(admin)));
});

test("the keyboard alone can tail and publish", async (t) => {
  const page = await visit(t, linkTo("hub", admin));
  await sees(page, "#place", PLANT);
  const tabTo = async (label, key) => {
    for (let presses = 0; presses < 20; presses++) {
      await page.keyboard.press(key);
      if (await page.getByLabel(label).evaluate((field) => field === document.activeElement)) return;
    }
    assert.fail(`${key} does not reach ${label}`);
  };
  await tabTo("Pattern", "Tab");
  await page.keyboard.type("keys.*\n");
  await sees(page, "#tail-state", "Listening to keys.*");
  await tabTo("Topic", "Shift+Tab");
  await page.keyboard.type("keys.a\n");
  await sees(page, "#events li", "keys.a");
});

test("both themes pass axe-core's checks, and fit a phone", async (t) => {
  const violations = async (page) => {
    await page.evaluate(axe.source);
    const { violations } = await page.evaluate(() => window.axe.run({ preload: false }));
    return violations.flatMap(({ id, nodes }) => nodes.map(({ target, failureSummary }) => `${id} ${target}: ${failureSummary}`));
  };
  const page = await visit(t, site.nodes.hub.url, { colorScheme: "dark" });
  assert.deepEqual(await violations(page), []);
  await page.goto(linkTo("hub", admin));
  await tail(page, "wide.*");
  const event = { topic: `wide.${"w".repeat(240)}`, payload: "w".repeat(300) };
  for (const token of [admin, site.token("w".repeat(128), [])]) await site.publish("hub", token, event);
  await sees(page, "#events li", "wide");
  await sees(page, "#denials tr", "wide");
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  const dark = await background();
  assert.deepEqual(await violations(page), []);
  await page.getByRole("button", { name: "Light theme" }).click();
  assert.notEqual(await background(), dark);
  assert.deepEqual(await violations(page), []);
  await page.setViewportSize({ width: 340, height: 700 });
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 340);
});
