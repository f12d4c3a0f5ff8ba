// The two faces of the page: the form that asks for a token, and the board.

import { Charts } from "./charts.js";
import { byId, html, prose, show } from "./dom.js";
import { duration, sentence } from "./format.js";
import { drawMap } from "./map.js";
import { startPublishing } from "./publish.js";
import { Session } from "./session.js";
import { showDenials, showGateways, showMembers, showQueues, showQueueTrouble } from "./tables.js";
import { Tail } from "./tail.js";

// A browser may forbid storage. The page then forgets the token and the theme when it is reloaded.
function stored(area, key, value) {
  try {
    if (value === null) window[area].removeItem(key);
    else if (value) window[area].setItem(key, value);
    return window[area].getItem(key);
  } catch {
    return null;
  }
}

let session;

function turnTo(face) {
  session?.end();
  document.title = "mesh";
  byId("page").replaceChildren(byId(face).content.cloneNode(true));
}

function askForToken(refusal) {
  stored("sessionStorage", "mesh.token", null);
  turnTo("gate");
  show(byId("refusal"), refusal);
  const field = byId("token");
  field.focus();
  field.form.onsubmit = (event) => {
    event.preventDefault();
    openBoard(field.value.trim().replace(/^Bearer\s+/i, ""));
  };
}

function refused({ code, message }) {
  const title = code === "token_expired" ? "Your token has expired. " : "The node does not take this token. ";
  askForToken([html("b", {}, title), prose(sentence(message))]);
}

function openBoard(token) {
  if (!/^[!-~]+$/.test(token)) return refused({ message: "a token is one word of ASCII; copy it again" });
  stored("sessionStorage", "mesh.token", token);
  turnTo("board");
  session = new Session(token, refused);
  byId("leave").onclick = () => askForToken();
  offerThemes(byId("theme"));
  startPublishing(session);
  showHealth("plain", "Connecting");
  const [charts, tail] = [new Charts(byId("charts")), new Tail(session)];

  let previous;
  const arrived = (overview) => {
    session.skew = overview.now - Date.now();
    addLinkRates(overview, previous);
    previous = overview;
    showHeader(overview);
    charts.add(overview);
    tail.offerRealms(overview);
    [drawMap, showMembers, showGateways, showDenials].forEach((draw) => draw(overview));
  };
  const failed = ({ message }) => {
    const age = previous && ` What is shown is from ${new Date(previous.now).toLocaleTimeString()}.`;
    showHealth("bad", "Offline", [html("b", {}, sentence(message)), " Trying again.", age], true);
  };
  session.poll("dashboard/overview", 1000, arrived, failed);
  session.poll("dashboard/queues", 2000, showQueues, showQueueTrouble);
}

// Gives each link that was there the last time its bytes a second, as `sending` and `receiving`.
function addLinkRates({ now, members }, previous) {
  const before = new Map(previous?.members.map(({ id, link }) => [id, link]));
  for (const { id, link } of members) {
    const old = before.get(id);
    if (!link || !old || link.bytes_sent < old.bytes_sent || now <= previous.now) continue;
    const perSecond = (key) => (Math.max(0, link[key] - old[key]) * 1000) / (now - previous.now);
    Object.assign(link, { sending: perSecond("bytes_sent"), receiving: perSecond("bytes_received") });
  }
}

function showHeader({ now, realm, node, viewer }) {
  document.title = `${node.name} · ${realm} · mesh`;
  show(byId("place"), html("b", {}, realm), html("span", { class: "muted" }, " / "), node.name);
  const life = viewer.expires - now;
  show(
    byId("viewer"),
    html("span", { class: "name" }, viewer.client),
    viewer.tenant && html("span", { class: "tag second" }, `tenant ${viewer.tenant}`),
    viewer.admin && html("span", { class: "tag accent" }, "admin"),
    life < 3600_000 && html("span", { class: `tag ${life < 300_000 ? "warn" : "plain"}` }, `expires in ${duration(life)}`),
  );
  if (node.problem) showHealth("warn", "Not ready", sentence(node.problem));
  else showHealth("good", "Live");
}

function showHealth(tone, word, trouble, stale = false) {
  show(byId("pulse"), html("span", { class: `tag state ${tone}` }, word));
  byId("trouble").className = `notice ${tone}`;
  show(byId("trouble"), trouble);
  byId("page").classList.toggle("stale", stale);
}

function offerThemes(button) {
  const { dataset } = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)");
  const other = () => ((dataset.theme ? dataset.theme === "dark" : system.matches) ? "light" : "dark");
  const label = () => show(button, other() === "dark" ? "Dark theme" : "Light theme");
  button.onclick = () => {
    dataset.theme = other();
    stored("localStorage", "mesh.theme", dataset.theme);
    label();
  };
  system.addEventListener("change", label, { signal: session.signal });
  label();
}

// A link carries its token in the fragment, which no server or proxy is sent.
function takeLinkedToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token !== null) history.replaceState(null, "", location.pathname + location.search);
  return token;
}

addEventListener("hashchange", () => {
  const token = takeLinkedToken();
  if (token) openBoard(token);
});

const theme = stored("localStorage", "mesh.theme");
if (theme) document.documentElement.dataset.theme = theme;
const token = takeLinkedToken() || stored("sessionStorage", "mesh.token");
if (token) openBoard(token);
else askForToken();
