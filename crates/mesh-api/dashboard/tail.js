// The live list of events, from an `EventSource` that a ticket opens.

import { byId, html, report, show } from "./dom.js";
import { bytes, clock, counted } from "./format.js";

const MAX_ROWS = 200;
// The characters shown of a payload, or of an event's headers.
const MAX_TEXT = 2000;
const [PAINT_INTERVAL, RETRY] = [100, 2000];

export class Tail {
  #session;
  #form = byId("tail");
  #list = byId("events");
  #state = byId("tail-state");
  #counter = byId("tail-count");
  // From one press of Start to the next of Stop.
  #run = null;

  constructor(session) {
    this.#session = session;
    session.signal.addEventListener("abort", () => this.#stop());
    this.#form.onsubmit = (event) => {
      event.preventDefault();
      if (this.#run) this.#stop();
      else this.#start();
    };
  }

  offerRealms({ realm, crossings }) {
    if (this.#run) return;
    const select = this.#form.elements.realm;
    const others = new Set(crossings.filter(({ counts }) => !counts).map((crossing) => crossing.realm));
    show(select, [realm, ...others].map((name) => html("option", { value: name }, name)));
    select.parentElement.hidden = others.size === 0;
  }

  #start() {
    const { topic, realm, from } = this.#form.elements;
    const query = { topic: topic.value.trim(), ...(realm.value && { realm: realm.value }) };
    const began = new Date(Date.now() + this.#session.skew - from.value * 1000).toISOString();
    if (from.value > 0) query.from = began;
    this.#run = { query, began, waiting: [], seen: 0 };
    this.#list.replaceChildren();
    show(this.#counter);
    this.#setRunning(true);
    report(this.#state, "plain", "Subscribing…");
    this.#open(this.#run);
  }

  #stop(problem) {
    if (!this.#run) return;
    this.#run.source?.close();
    this.#paint(this.#run);
    this.#run = null;
    this.#setRunning(false);
    report(this.#state, problem ? "bad" : "plain", problem ? `Refused: ${problem.message}` : "Stopped.");
  }

  #setRunning(running) {
    const button = this.#form.querySelector("button");
    show(button, running ? "Stop" : "Start");
    // A field that is disabled would take the keyboard's place in the page with it.
    if (running) button.focus();
    this.#form.querySelectorAll("input, select").forEach((field) => (field.disabled = running));
  }

  async #open(run) {
    const path = (more) => `api/v1/events/stream?${new URLSearchParams({ ...run.query, ...more })}`;
    const issued = await this.#session.post("api/v1/tickets").catch((problem) => this.#recover(run, problem));
    if (!issued || this.#run !== run) return;
    const source = (run.source = new EventSource(path({ ticket: issued.ticket })));
    let opened = false;
    source.onopen = () => {
      opened = true;
      report(this.#state, "good", `Listening to ${run.query.topic}`);
    };
    source.onmessage = (message) => this.#take(run, message);
    source.addEventListener("gap", source.onmessage);
    source.onerror = async () => {
      // The browser reconnects by itself, and says where it was, unless the node turns it away.
      report(this.#state, "warn", "Reconnecting…");
      if (source.readyState !== EventSource.CLOSED) return;
      // The ticket has lapsed, or the node has restarted.
      if (opened) {
        Object.assign(run.query, { from: run.began }, run.lastId && { since: run.lastId });
        return this.#recover(run, {});
      }
      // An `EventSource` does not tell why it was refused.
      const problem = await this.#session.send(path()).then(
        (response) => response.body.cancel(),
        (problem) => problem,
      );
      this.#recover(run, problem ?? {});
    };
  }

  #recover(run, problem) {
    if (this.#run !== run) return;
    if (problem.status < 500) return this.#stop(problem);
    report(this.#state, "warn", problem.message ? `Reconnecting: ${problem.message}` : "Reconnecting…");
    setTimeout(() => this.#run === run && this.#open(run), RETRY);
  }

  // A busy topic brings far more than can be drawn, so only the latest are parsed.
  #take(run, message) {
    run.lastId = message.lastEventId;
    if (message.type === "message") run.seen += 1;
    if (run.waiting.length === 0) setTimeout(() => this.#run === run && this.#paint(run), PAINT_INTERVAL);
    if (run.waiting.push(message) > MAX_ROWS) run.waiting.shift();
  }

  #paint(run) {
    this.#list.prepend(...run.waiting.splice(0).map(row).reverse());
    while (this.#list.childElementCount > MAX_ROWS) this.#list.lastChild.remove();
    show(this.#counter, run.seen > MAX_ROWS && `the latest ${MAX_ROWS} of `, counted(run.seen, "event"));
  }
}

function row({ type, data }) {
  const event = JSON.parse(data);
  if (type === "gap") return html("li", { class: "gap" }, `Gap: ${event.detail}`);
  const clipped = (text) => [text.slice(0, MAX_TEXT), text.length > MAX_TEXT && html("small", {}, `… ${counted(text.length - MAX_TEXT, "more character")}`)];
  const headers = Object.entries(event.headers).map((header) => header.join(": ")).join("\n");
  const payload = "payload" in event ? rawPayload(data) : decoded(event.payload_base64);
  return html(
    "li",
    { title: `${event.id}\n${event.offset === null ? "not stored" : `offset ${event.offset}`}` },
    html("time", { datetime: event.timestamp }, clock(new Date(event.timestamp))),
    html("span", { class: "topic" }, event.topic),
    html("span", { class: "payload" }, clipped(payload), headers && html("small", {}, clipped(headers))),
  );
}

// The payload as it was sent; parsing would round its numbers. It is the last field of an event, and
// the headers before it may have one of its name.
function rawPayload(data) {
  let depth = 0;
  for (const { 0: token, index } of data.matchAll(/"(?:[^"\\]|\\.)*":?|[{}]/g)) {
    if (token === "{" || token === "}") depth += token === "{" ? 1 : -1;
    else if (depth === 1 && token === '"payload":') return data.slice(index + token.length, -1);
  }
}

function decoded(base64) {
  const raw = Uint8Array.from(atob(base64), (c) => c.charCodeAt(0));
  try {
    return new TextDecoder("utf-8", { fatal: true }).decode(raw);
  } catch {
    const start = Array.from(raw.slice(0, 48), (byte) => byte.toString(16).padStart(2, "0")).join(" ");
    return `${bytes(raw.length)} of binary: ${start}${raw.length > 48 ? " …" : ""}`;
  }
}
