// Real nodes on loopback, and Chromium.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { chromium } from "playwright-core";

// Fails a test that would otherwise hang.
export const PATIENCE = 90_000;

export async function until(what, condition) {
  for (const deadline = Date.now() + PATIENCE; Date.now() < deadline; await sleep(100)) {
    const outcome = await condition();
    if (outcome) return outcome;
  }
  throw new Error(`still waiting for ${what}`);
}

export function launchBrowser() {
  const candidates = process.env.PATH.split(delimiter).map((folder) => join(folder, "chromium"));
  const executablePath = process.env.CHROMIUM ?? candidates.find(existsSync);
  if (!executablePath) throw new Error("there is no chromium on PATH; install it, or set CHROMIUM to a browser's path");
  return chromium.launch({ executablePath, args: ["--no-proxy-server", "--disable-gpu"] });
}

export const [PLANT, CLOUD] = ["com.acme.plant", "com.acme.cloud"];

const RULES = {
  acl: [
    { pattern: "**", action: ["publish", "subscribe", "call", "register"], allow: true },
    { pattern: "safety.**", action: "publish", allow: false },
  ],
};

const POLICY = {
  gateway: {
    realms: [PLANT, CLOUD],
    policies: [
      { from_realm: PLANT, to_realm: CLOUD, allowed_topics: [`${PLANT}.line.**`], denied_topics: [`${PLANT}.line.*.badge`] },
      { from_realm: CLOUD, to_realm: PLANT, allowed_topics: [`${CLOUD}.prices.*`] },
    ],
  },
};

export class Site {
  #folder = mkdtempSync(join(tmpdir(), "mesh-dashboard-"));
  #children = new Set();
  nodes = {};

  // The plant's nodes, each with its flags for `mesh ca issue`, and `bridge`, a gateway to the cloud. The node
  // named `lax` is not given the plant's rules.
  async start(plant, lax) {
    process.once("exit", () => this.#children.forEach((child) => child.kill("SIGKILL")));
    writeFileSync(join(this.#folder, "rules.yaml"), JSON.stringify(RULES));
    writeFileSync(join(this.#folder, "policy.yaml"), JSON.stringify(POLICY));
    for (const realm of [PLANT, CLOUD]) this.#mesh("ca", "init", "--realm", realm, "--dir", realm);
    const seeds = [];
    const member = (realm, name, flags) => {
      this.#mesh("ca", "issue", "--ca", realm, "--name", name, "--out", `${realm}-${name}`, ...flags);
      const ofPlant = { seeds, ...(name !== lax && { rules: "rules.yaml" }) };
      return { identity: `${realm}-${name}`, isolation: "gateway", ...(realm === PLANT && ofPlant) };
    };
    for (const [name, flags] of Object.entries(plant)) {
      const { address } = await this.#run(name, { realms: [member(PLANT, name, flags)] });
      if (seeds.length === 0) seeds.push(address);
    }
    const realms = [PLANT, CLOUD].map((realm) => member(realm, "bridge", ["--role", "gateway"]));
    await this.#run("bridge", { realms, gateway: "policy.yaml" });
  }

  #mesh(...words) {
    return execFileSync(process.env.MESH, words, { cwd: this.#folder, encoding: "utf8", stdio: "pipe" }).trim();
  }

  token(client, flags = ["--admin"], realm = PLANT) {
    return this.#mesh("token", "issue", "--ca", realm, "--client", client, ...flags);
  }

  // Starts `mesh` and waits until its output matches `ready`.
  async spawn(words, ready) {
    const child = spawn(process.env.MESH, words, { cwd: this.#folder, env: { ...process.env, RUST_LOG: "info" } });
    this.#children.add(child);
    child.on("exit", () => this.#children.delete(child));
    let output = "";
    for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (output += text));
    await until(`mesh ${words.join(" ")}`, () => ready.test(output) || !this.#children.has(child));
    if (!ready.test(output)) throw new Error(`mesh ${words.join(" ")} ended:\n${output}`);
    return { child, output };
  }

  async #run(name, settings) {
    const config = { listen: "127.0.0.1:0", api: { listen: "127.0.0.1:0", tls: false }, ...settings };
    writeFileSync(join(this.#folder, `${name}.yaml`), JSON.stringify(config));
    const { child, output } = await this.spawn(["run", "--config", `${name}.yaml`], /the node is ready/);
    const [address, url] = [/UDP ([\d.:]+)/, /API is at (http:[\d.:/]+)/].map((pattern) => output.match(pattern)[1]);
    return (this.nodes[name] = { child, address, url, config });
  }

  async stop(child, signal = "SIGINT") {
    if (!this.#children.has(child)) return;
    child.kill(signal);
    await once(child, "exit");
  }

  // Starts a node again, at the same addresses.
  restart(name) {
    const { config, address, url } = this.nodes[name];
    return this.#run(name, { ...config, listen: address, api: { listen: new URL(url).host, tls: false } });
  }

  async close() {
    await Promise.all([...this.#children].map((child) => this.stop(child, "SIGKILL")));
    rmSync(this.#folder, { recursive: true });
  }

  // `line` is a method and a route. A `body` that is a string is sent as it is.
  async call(name, token, line, body) {
    const [method, route] = line.split(" ");
    const response = await fetch(this.nodes[name].url + route, {
      method,
      headers: { Authorization: `Bearer ${token}` },
      body: typeof body === "string" ? body : JSON.stringify(body),
    });
    return { status: response.status, text: await response.text() };
  }

  async publish(name, token, events) {
    return (await this.call(name, token, "POST /api/v1/events", events)).status;
  }
}
