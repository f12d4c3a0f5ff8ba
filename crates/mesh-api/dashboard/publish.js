// The form that publishes one event.

import { byId, report } from "./dom.js";
import { sentence } from "./format.js";

// The body's field for these bytes. JSON is not parsed and written again, which would round its numbers.
function payloadField(text) {
  try {
    JSON.parse(text);
    return `"payload":${text}`;
  } catch {
    const binary = Array.from(new TextEncoder().encode(text), (byte) => String.fromCharCode(byte)).join("");
    return `"payload_base64":"${btoa(binary)}"`;
  }
}

export function startPublishing(session) {
  const [form, outcome] = [byId("publish"), byId("receipt")];
  let busy = false;
  form.onkeydown = ({ key, ctrlKey, metaKey }) => {
    if (key === "Enter" && (ctrlKey || metaKey)) form.requestSubmit();
  };
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (busy) return;
    busy = true;
    report(outcome, "plain", "Publishing…");
    const { topic, qos, payload } = form.elements;
    const body = `{"topic":${JSON.stringify(topic.value.trim())},"qos":${qos.value},${payloadField(payload.value)}}`;
    try {
      const { offset } = await session.post("api/v1/events", body);
      report(outcome, "good", offset === null ? "Sent, and not stored." : `Stored at offset ${offset}.`);
    } catch ({ status, message }) {
      report(outcome, "bad", status ? `Refused: ${message}` : `${sentence(message)} The event may have been published.`);
    }
    busy = false;
  };
}
