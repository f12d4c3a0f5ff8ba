// Writes the manual's picture to the file that is named: a small plant under load, seen from its gateway.

import { setTimeout as sleep } from "node:timers/promises";
import { CLOUD, launchBrowser, PLANT, Site } from "./site.js";

const SECONDS = 40;
const lines = ["press-1", "press-2", "welder", "paint"];

const [site, browser] = [new Site(), await launchBrowser()];
try {
  await site.start({ hub: [], ...Object.fromEntries(lines.map((name) => [name, []])), "vendor-1": ["--tenant", "vendor"] });
  const admin = site.token("operator");
  for (const [queue, jobs] of Object.entries({ "orders.pack": 48, "orders.ship": 17, "reports.daily": 3 })) {
    await site.call("hub", admin, `PUT /api/v1/queues/${queue}`, { visibility_timeout_ms: 600_000 });
    for (let order = 0; order < jobs; order++) await site.call("hub", admin, `POST /api/v1/queues/${queue}/messages`, { payload: { order } });
    await site.call("hub", admin, `POST /api/v1/queues/${queue}/receive`, { max: Math.ceil(jobs / 8) });
  }

  const page = await browser.newPage({ viewport: { width: 1440, height: 900 }, colorScheme: "dark", reducedMotion: "reduce" });
  await page.goto(`${site.nodes.bridge.url}/#token=${site.token("operator", ["--admin", "--ttl", "1d"])}`);
  await page.getByLabel("Pattern").fill("line.**");
  await page.getByRole("button", { name: "Start" }).click();
  await page.getByLabel("Topic").fill("line.paint.note");
  await page.getByLabel("Payload").fill('{"text": "nozzle 4 changed"}');
  // Events cross only while someone beyond the gateway wants them.
  await site.call("bridge", site.token("analytics", ["--admin"], CLOUD), "POST /api/v1/subscriptions", { topic: "line.**", realm: PLANT });

  const [panel, vendor] = [site.token("panel-3"), site.token("uploader", ["--admin", "--tenant", "vendor"])];
  const load = async (tick) => {
    const wave = (period, size) => Math.round(size * (1.6 + Math.sin(tick / period)));
    const readings = (line, length, at) =>
      Array.from({ length }, (_, n) => ({ topic: `line.${line}.power`, payload: { kw: 40 + ((tick * 7 + n * 13 + at) % 90) / 10, shift: "B" }, qos: 0 }));
    const sent = lines.map((line, at) => site.publish(line, admin, readings(line, wave(9 + at, 5), at)));
    sent.push(site.publish("bridge", admin, Array(wave(14, 8)).fill({ topic: "gate.scans", payload: tick, qos: 0 })));
    if (tick % 50 > 42) sent.push(site.publish("bridge", panel, { topic: "safety.override", payload: true }));
    if (tick % 70 === 20) sent.push(site.publish("bridge", vendor, { topic: "line.paint.recipe", payload: 7 }));
    if (tick % 30 === 0) sent.push(site.publish("welder", admin, { topic: "line.welder.badge", payload: { id: 4711 } }));
    await Promise.all([...sent, sleep(250)]);
  };
  for (let tick = 0; tick < 4 * SECONDS; tick++) await load(tick);
  await page.getByRole("button", { name: "Publish" }).click();
  await page.locator("#events li", { hasText: "nozzle" }).waitFor();
  await page.screenshot({ path: process.argv[2], fullPage: true });
} finally {
  await browser.close();
  await site.close();
}
