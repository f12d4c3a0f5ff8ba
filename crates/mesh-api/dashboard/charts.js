// Rates, worked out from the counters of successive overviews.

import { html, show, svg } from "./dom.js";
import { bytes, duration, rate } from "./format.js";

// The time across a chart grows from the first to the second.
const [MIN_SPAN, MAX_SPAN] = [30_000, 300_000];

// A series is a counter, its tone, and its label.
const OF_NODE = [
  { title: "Events published", format: rate, series: [["published", "accent", "/s"]] },
  { title: "Events from other nodes", format: rate, series: [["received", "second", "/s"]] },
  { title: "Link traffic", format: bytes, series: [["sending", "accent", "/s out"], ["receiving", "second", "/s in"]] },
  { title: "Not delivered", format: rate, series: [["denied", "warn", "/s denied"], ["dropped", "bad", "/s dropped"]] },
];
const OF_TENANT = [
  { title: "Messages sent", format: rate, series: [["messages", "accent", "/s"]] },
  { title: "Calls made", format: rate, series: [["calls", "second", "/s"]] },
  { title: "Payloads sent", format: bytes, series: [["bytes", "accent", "/s"]] },
  { title: "Over quota", format: rate, series: [["refused", "warn", "/s"]] },
];

export class Charts {
  #element;
  #charts;
  #last;
  #points = [];
  // How far across the charts the pointer is, from 0 to 1.
  #pointer = null;

  constructor(element) {
    this.#element = element;
    element.onpointermove = element.onpointerleave = ({ type, target, clientX }) => {
      const box = type === "pointermove" && target.closest("svg")?.getBoundingClientRect();
      this.#pointer = box ? (clientX - box.left) / box.width : null;
      if (this.#charts) this.#draw();
    };
  }

  add({ now, counters, viewer, members }) {
    if (!counters) {
      show(this.#element, html("p", { class: "notice plain" }, "Rates and links are shown only to a token with ", html("code", {}, "--admin"), "."));
      return;
    }
    const last = this.#last;
    if (last && now > last.now) {
      // Counters fall when the node restarts.
      const grown = (key) => Math.max(0, counters[key] - last.counters[key]);
      const rates = Object.keys(counters).map((key) => [key, (grown(key) * 1000) / (now - last.now)]);
      const total = (key) => members.reduce((sum, { link }) => sum + (link?.[key] ?? 0), 0);
      this.#points.push({ time: now, ...Object.fromEntries(rates), sending: total("sending"), receiving: total("receiving") });
    }
    this.#points = this.#points.filter(({ time }) => time <= now && now - time <= MAX_SPAN);
    this.#last = { now, counters };
    this.#charts = viewer.tenant ? OF_TENANT : OF_NODE;
    this.#draw();
  }

  #draw() {
    const [points, { now }] = [this.#points, this.#last];
    const span = Math.max(MIN_SPAN, now - (points[0]?.time ?? now));
    const x = ({ time }) => 100 - ((now - time) * 100) / span;
    const pointed = this.#pointer === null ? null : points.find((point) => x(point) >= this.#pointer * 100);
    const read = pointed ?? points.at(-1);

    const chart = ({ title, format, series }) => {
      const peak = Math.max(0, ...series.flatMap(([key]) => points.map((point) => point[key])));
      const reading = ([key, tone, label]) => {
        const [figure, unit = ""] = read ? format(read[key]).split(" ") : ["–"];
        return html("span", { class: series.length > 1 ? `state ${tone}` : "" }, html("b", {}, figure), unit + label);
      };
      const curve = ([key, tone]) => {
        const line = points.map((point) => `${x(point).toFixed(2)},${(100 - (point[key] * 92) / (peak || 1)).toFixed(1)}`).join("L");
        return svg(
          "g",
          { class: tone },
          svg("path", { class: "area", d: `M${x(points[0])},100L${line}V100z` }),
          svg("path", { class: "curve", d: `M${line}` }),
        );
      };
      return html(
        "article",
        { class: "card chart" },
        html("h2", {}, title),
        html("p", { class: "readings" }, series.map(reading)),
        svg(
          "svg",
          { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true },
          svg("path", { class: "grid", d: "M0,8H100M0,54H100M0,100H100" }),
          points.length > 1 && series.map(curve).reverse(),
          pointed && svg("path", { class: "cursor", d: `M${x(pointed)},0V100` }),
        ),
        html(
          "footer",
          {},
          html("span", {}, pointed ? `${duration(now - pointed.time)} ago` : `last ${duration(span)}`),
          html("span", {}, `peak ${format(peak)}/s`),
        ),
      );
    };
    show(this.#element, this.#charts.map(chart));
  }
}
