// The picture: this node in the middle, the other members around it, and other realms below.

import { byId, show, svg } from "./dom.js";
import { count, latency, shortened } from "./format.js";
import { linkTone, STATE_TONES } from "./tables.js";

// In bytes a second. Heartbeats and gossip stay below it.
const BUSY = 2000;
// The room for each member on the ring, the width of another realm's box, and the height of their row.
const [SEAT, BOX, ROW] = [62, 150, 64];

export function drawMap({ realm, node, members, member_count, crossings }) {
  const element = byId("map");
  const { clientWidth: width, clientHeight: full } = element;
  const allRealms = [...new Set(crossings.map((crossing) => crossing.realm))];
  const realms = allRealms.slice(0, Math.max(1, Math.floor(width / (BOX + 8))));
  const height = full - (realms.length ? ROW : 0);
  const centre = { x: width / 2, y: height / 2 };
  const [across, down] = [Math.min(width / 2 - 48, height * 0.62), height / 2 - 48];

  // Where there is no room for all, gateways, members in trouble and linked ones have the seats.
  const rank = ({ gateway, state, link }) => (gateway ? 0 : ["suspect", "dead"].includes(state) ? 1 : link ? 2 : 3);
  const peers = members
    .filter(({ id }) => id !== node.id)
    .sort((a, b) => rank(a) - rank(b))
    .slice(0, Math.floor((Math.PI * (across + down)) / SEAT))
    .sort((a, b) => b.gateway - a.gateway || a.name.localeCompare(b.name, "en", { numeric: true }));

  // Gateways come first, and sit at the bottom.
  const gateways = peers.filter(({ gateway }) => gateway).length;
  const first = gateways ? (1 - gateways) / 2 : 0.5;
  const places = new Map([[node.id, centre]]);
  peers.forEach(({ id }, at) => {
    const angle = Math.PI / 2 + (2 * Math.PI * (at + first)) / peers.length;
    places.set(id, { x: centre.x + across * Math.cos(angle), y: centre.y + down * Math.sin(angle) });
  });
  const boxOf = (name) => ({ x: width / 2 + (realms.indexOf(name) - (realms.length - 1) / 2) * (BOX + 8), y: full - 17 });

  const link = ({ id, link }) => {
    const to = places.get(id);
    const [out, back] = [`M${centre.x},${centre.y}L${to.x},${to.y}`, `M${to.x},${to.y}L${centre.x},${centre.y}`];
    const midway = { x: centre.x + (to.x - centre.x) * 0.56, y: centre.y + (to.y - centre.y) * 0.56 + 4 };
    return svg(
      "g",
      { class: linkTone(link) },
      svg("path", { class: link.relayed ? "link relayed" : "link", d: out }),
      Math.max(link.sending, link.receiving) > BUSY && svg("path", { class: "flow", d: link.sending > link.receiving ? out : back }),
      peers.length <= 8 && across > 150 && link.round_trip_micros && svg("text", { class: "caption", ...midway }, latency(link.round_trip_micros)),
    );
  };
  const crossing = ({ gateway, realm, working }) => {
    const [from, to] = [places.get(gateway) ?? { x: boxOf(realm).x, y: height }, boxOf(realm)];
    const d = `M${from.x},${from.y}C${from.x},${height + 14} ${to.x},${height - 4} ${to.x},${to.y - 15}`;
    return svg("path", { class: `link crossing ${working ? "gateway" : "bad"}`, d });
  };
  const other = (name) => {
    const [{ x, y }, working] = [boxOf(name), crossings.some((crossing) => crossing.realm === name && crossing.working)];
    return svg(
      "g",
      { class: `other ${working ? "gateway" : "bad"}` },
      svg("title", {}, name),
      svg("rect", { x: x - BOX / 2, y: y - 15, width: BOX, height: 30, rx: 8 }),
      svg("text", { x, y: y + 4 }, shortened(name, 21)),
    );
  };
  const member = ({ id, name, state, gateway, address }) => {
    const [{ x, y }, own] = [places.get(id), id === node.id];
    const tone = state !== "alive" ? STATE_TONES[state] : own ? "accent" : gateway ? "gateway" : "good";
    const radius = own ? 15 : 11;
    const label = shortened(name, peers.length > 8 ? 10 : 14) + (state === "alive" ? "" : ` (${state})`);
    return svg(
      "g",
      { class: `member ${tone}`, transform: `translate(${x} ${y})` },
      svg("title", {}, `${name}: ${state}, ${address}`),
      own && svg("circle", { class: "halo", r: 23 }),
      gateway
        ? svg("rect", { class: "body", x: -radius, y: -radius, width: 2 * radius, height: 2 * radius, rx: 4, transform: "rotate(45)" })
        : svg("circle", { class: "body", r: radius }),
      svg("circle", { class: "core", r: radius / 2.8 }),
      svg("text", { y: own ? -30 : y < centre.y - 1 ? -20 : 29 }, label),
    );
  };

  const linked = peers.filter((peer) => peer.link);
  const summary = `${node.name} has links to ${linked.length} of the ${peers.length} other members shown. The tables have the details.`;
  show(
    element,
    svg(
      "svg",
      { role: "img", "aria-label": summary },
      svg("rect", { class: "realm", x: 0.5, y: 0.5, width: width - 1, height: height - 1, rx: 10 }),
      svg("text", { class: "caption corner", x: 12, y: 20 }, shortened(realm, 24)),
      svg("g", {}, linked.map(link)),
      svg("g", {}, crossings.filter(({ realm }) => realms.includes(realm)).map(crossing)),
      svg("g", {}, realms.map(other)),
      svg("g", {}, [...peers, ...members.filter(({ id }) => id === node.id)].map(member)),
    ),
  );
  show(
    byId("map-note"),
    `as ${node.name} sees it`,
    peers.length + 1 < member_count && ` · ${peers.length + 1} of ${count(member_count)} members`,
    realms.length < allRealms.length && ` · ${realms.length} of ${count(allRealms.length)} other realms`,
  );
}
