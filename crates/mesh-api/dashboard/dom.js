// Building the page. All text goes in as text nodes; the content security policy refuses markup.

// Control characters but tab and line feed, and those that reorder text.
const UNSAFE = /[\0-\x08\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/g;

const escaped = (text) => text.replace(UNSAFE, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);

// Text, nodes, and arrays of them. `null`, `undefined`, `false` and "" stand for nothing.
const nodes = (children) =>
  children
    .flat(Infinity)
    .filter((child) => child || child === 0)
    .map((child) => (child instanceof Node ? child : new Text(escaped(String(child)))));

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...nodes(children));
  return element;
}

export const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const byId = (id) => document.getElementById(id);

// Gives `parent` these children by changing only what differs, so that selected text, scrolling and
// animations outlast an update, and a screen reader is not told the same thing again.
export function show(parent, ...children) {
  const [present, wanted] = [[...parent.childNodes], nodes(children)];
  present.slice(wanted.length).forEach((node) => node.remove());
  wanted.forEach((node, at) => {
    const old = present[at];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (!old.isEqualNode(node)) update(old, node);
  });
}

function update(old, node) {
  if (old instanceof Text) {
    old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes) old.setAttribute(name, value);
  show(old, ...node.childNodes);
}

// The node's messages put commands and settings in backticks. No name has a space, so none is taken for one.
export const prose = (text) =>
  text.split(/`([a-z:]+(?: [a-z]+)+)`/).map((part, at) => (at % 2 ? html("code", {}, part) : part));

// Says how something went. `tone` is `good`, `warn`, `bad` or `plain`.
export function report(element, tone, text) {
  element.classList.remove("good", "warn", "bad", "plain");
  element.classList.add(tone);
  show(element, prose(text));
}
