// The tables of members, gateways, queues and denials.

import { byId, html, prose, show, svg } from "./dom.js";
import { bytes, count, counted, duration, latency, sentence } from "./format.js";

export const STATE_TONES = { alive: "good", suspect: "warn", dead: "bad", left: "plain" };
const KIND_TONES = { token: "plain", acl: "warn", tenant: "bad", quota: "second", isolation: "gateway", gateway: "gateway" };

export const linkTone = ({ healthy, lagging }) => (!healthy ? "bad" : lagging ? "warn" : "accent");

const name = (text) => html("span", { class: "name" }, text);
const tag = (tone, text) => html("span", { class: `tag ${tone}` }, text);
const state = (tone, text) => html("span", { class: `state ${tone}` }, text);
const muted = (...text) => html("span", { class: "muted" }, text);
const trouble = (text) => text && html("span", { class: "outcome bad" }, text);
const empty = (title, ...advice) => html("p", { class: "empty" }, html("b", {}, title), advice);
const optional = (value, format) => (value === undefined || value === null ? muted("–") : format(value));

// A column is its heading, its class, and what it shows of a row.
function table(columns, rows) {
  const heading = ([title, kind]) => html("th", { scope: "col", class: kind }, title);
  const row = (item) => html("tr", {}, columns.map(([, kind, cell]) => html("td", { class: kind }, cell(item))));
  return html("table", {}, html("thead", {}, html("tr", {}, columns.map(heading))), html("tbody", {}, rows.map(row)));
}

export function showMembers({ node, viewer, members, member_count }) {
  const who = (member) => [
    name(member.name),
    member.id === node.id && tag("accent", "this node"),
    member.gateway && tag("gateway", "gateway"),
    member.tenant && tag("second", member.tenant),
  ];
  const path = (link) => {
    const way = link.relayed ? "relayed" : "direct";
    const text = link.healthy && !link.lagging ? way : state(linkTone(link), `${way}, ${link.healthy ? "lagging" : "silent"}`);
    return [text, link.events_dropped > 0 && trouble(`${count(link.events_dropped)} dropped`)];
  };
  const perSecond = (number) => `${bytes(number)}/s`;
  const columns = [
    ["Node", "names", who],
    ["State", "", (member) => state(STATE_TONES[member.state] ?? "plain", member.state)],
  ];
  const ofLinks = [
    ["Link", "brief", ({ link }) => optional(link, path)],
    ["Round trip", "figure", ({ link }) => optional(link?.round_trip_micros, latency)],
    ["Out", "figure", ({ link }) => optional(link?.sending, perSecond)],
    ["In", "figure", ({ link }) => optional(link?.receiving, perSecond)],
    ["Queued", "figure", ({ link }) => optional(link?.queued_bytes, bytes)],
  ];
  const withLinks = viewer.admin && !viewer.tenant;
  columns.push(["Address", withLinks ? "spare" : "names", (member) => muted(name(member.address))], ...(withLinks ? ofLinks : []));
  const sorted = members.toSorted((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  show(byId("members"), table(columns, sorted));

  const tally = Object.keys(STATE_TONES)
    .map((wanted) => [members.filter((member) => member.state === wanted).length, wanted])
    .filter(([number]) => number)
    .map((words) => words.join(" "));
  if (members.length < member_count) tally.push(`${count(member_count - members.length)} more not listed`);
  show(byId("members-note"), viewer.tenant ? "a tenant is shown only this node" : tally.join(" · "));
}

export function showGateways({ members, crossings }) {
  const gateway = (id) => members.find((member) => member.id === id)?.name;
  const columns = [
    ["Route", "names", (way) => [muted(way.counts ? "to " : "from "), name(way.realm), trouble(way.problem)]],
    ["Gateway", "", (way) => optional(gateway(way.gateway), name)],
    ["State", "", (way) => state(way.working ? "good" : "bad", way.state)],
  ];
  const figures = [["Crossed", "crossed"], ["Denied", "denied"], ["Limited", "rate_limited"], ["Dropped", "dropped"]];
  if (crossings.some(({ counts }) => counts)) {
    columns.push(...figures.map(([title, key]) => [title, "figure", ({ counts }) => optional(counts?.[key], count)]));
  }
  const advice = "What leaves a realm, and what is stopped, shows on the dashboard of its gateway.";
  show(byId("gateways"), crossings.length ? table(columns, crossings) : empty("No other realm is in reach", advice));
}

export function showQueues({ queues: all, queue_count }) {
  // Every queue has one for its dead letters, which is of interest only if there are some.
  const isDead = ({ name }) => name.endsWith(".dead") && all.some((other) => `${other.name}.dead` === name);
  const queues = all.filter((queue) => !isDead(queue) || queue.depth?.ready || queue.depth?.in_flight || queue.outbox);
  const deepest = Math.max(1, ...queues.map(({ depth }) => depth?.ready ?? 0));
  const bar = (ready) =>
    svg("svg", { class: "bar", "aria-hidden": true }, svg("rect", { width: `${(100 * ready) / deepest}%`, height: "100%" }));
  const columns = [
    ["Queue", "names", (queue) => [name(queue.name), isDead(queue) && tag("warn", "dead letters"), queue.realm && tag("gateway", queue.realm), trouble(queue.problem)]],
    ["Ready", "figure ready", ({ depth }) => optional(depth?.ready, (ready) => [bar(ready), count(ready)])],
    ["In flight", "figure", ({ depth }) => optional(depth?.in_flight, count)],
    ["Size", "figure", ({ depth }) => optional(depth?.bytes, bytes)],
  ];
  if (queues.some(({ outbox }) => outbox)) columns.push(["Outbox", "figure", ({ outbox }) => count(outbox)]);
  const advice = ["Make one with ", html("code", {}, "mesh queue declare NAME"), "."];
  show(byId("queues"), queues.length ? table(columns, queues) : empty("No queues that this token may use", advice));
  const unlisted = queue_count - all.length;
  show(byId("queues-note"), queues.length > 0 && counted(queues.length, "queue"), unlisted > 0 && ` · ${count(unlisted)} more not listed`);
}

export function showQueueTrouble({ message }) {
  show(byId("queues"), empty("The queues cannot be listed", sentence(message)));
  show(byId("queues-note"));
}

export function showDenials({ now, viewer, denials }) {
  const who = (denial) => [
    denial.party !== "client" && muted(`${denial.party} `),
    name(denial.who),
    denial.tenant && !viewer.tenant && tag("second", denial.tenant),
  ];
  const columns = [
    ["Last", "brief muted", ({ time }) => (now - time < 2000 ? "now" : `${duration(now - time)} ago`)],
    ["Stopped by", "", ({ kind }) => tag(KIND_TONES[kind] ?? "plain", kind === "acl" ? "ACL" : kind)],
    ["Who", "names", who],
    ["Tried to", "names", (denial) => [`${denial.action} `, name(denial.name), denial.realm && tag("gateway", denial.realm)]],
    ["Times", "figure times", (denial) => count(denial.count)],
    ["Why", "prose", ({ detail }) => prose(detail)],
  ];
  const advice = "What a token, the ACL, a tenant's bounds or a gateway's policy stops at this node shows here.";
  show(byId("denials"), denials.length ? table(columns, denials) : empty("Nothing has been denied", advice));
  const whose = !viewer.admin ? "this client's, " : viewer.tenant ? "this tenant's, " : "";
  show(byId("denials-note"), `${whose}at this node`);
}
