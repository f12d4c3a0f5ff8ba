// Figures and times, for people.

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const count = (number) => number.toLocaleString("en");

export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export const rate = (number) => compact.format(number < 10 ? Math.round(number * 10) / 10 : Math.round(number));

export function bytes(number) {
  const units = ["B", "kB", "MB", "GB", "TB"];
  const power = units.findLastIndex((_, at) => at === 0 || number >= 999.5 * 1000 ** (at - 1));
  return `${power ? compact.format(number / 1000 ** power) : Math.round(number)} ${units[power]}`;
}

export const latency = (micros) => `${(micros / 1000).toFixed(micros < 10_000 ? 1 : 0)} ms`;

export function duration(millis) {
  const seconds = Math.max(0, Math.round(millis / 1000));
  if (seconds < 90) return `${seconds} s`;
  if (seconds < 90 * 60) return `${Math.round(seconds / 60)} min`;
  if (seconds < 48 * 3600) return `${Math.round(seconds / 3600)} h`;
  return `${count(Math.round(seconds / 86_400))} days`;
}

export const clock = new Intl.DateTimeFormat("en", {
  hour: "2-digit",
  minute: "2-digit",
  second: "2-digit",
  fractionalSecondDigits: 3,
  hourCycle: "h23",
}).format;

export const shortened = (text, length) => (text.length > length ? `${text.slice(0, length - 1)}…` : text);

export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;
