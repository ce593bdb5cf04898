// Shows one event, as a one-line summary or in full.

import { AUDIT, call, read, save, session } from "./api.js";
import {
  address,
  badge,
  button,
  counted,
  dialog,
  el,
  form,
  input,
  label,
  object,
  submit,
  table,
  text,
  time,
} from "./dom.js";

/** @typedef {import("./api.js").Event} Event */

/** @type {Record<string, Record<string, string>>} */
const QUESTIONS = {
  Who: { user_id: "User", app_id: "Program", session_id: "Session" },
  What: {
    event: "Code",
    activity: "Activity",
    entity_type: "Kind",
    entity_id: "Record",
    table: "Table",
    log_type: "Log",
  },
  When: { time: "Captured", received: "Received" },
  Where: {
    site_id: "Site",
    workstation_id: "Workstation",
    pc_name: "PC",
    ip_address: "Address",
    device_id: "Device",
    machine_id: "Machine",
  },
  How: { mechanism: "Mechanism", tx_id: "Exchange", device_id_type: "Device id type" },
  Why: { reason: "Reason", flag: "Flagged" },
};

/**
 * @param {Event} event
 * @returns {string}
 */
export function summary(event) {
  const context = object(event.context);
  const count = (/** @type {unknown} */ value, /** @type {string} */ noun) =>
    typeof value === "number" && value > 0 && counted(value, noun);
  const parts = [
    [context.protocol, context.message_type, context.format].filter(Boolean).map(text).join(" "),
    count(context.test_count, "test"),
    count(context.label_count, "label"),
    count(context.pages, "page"),
    context.reply_code && `${text(context.reply_code)} in ${text(context.reply_ms)} ms`,
    context.flags && `flags ${text(context.flags)}`,
    context.error_codes && `codes ${text(context.error_codes)}`,
    event.changes && `changed ${text(Object.keys(object(object(event.changes).new)))}`,
    context.error_message,
    event.reason,
    context.route,
    context.repeat_of && "a repeat",
  ];
  const line = parts
    .map((part) => text(part || ""))
    .filter(Boolean)
    .join(" · ");
  return line.length > 160 ? `${line.slice(0, 159)}…` : line;
}

/**
 * @param {Event} event
 * @returns {HTMLElement[]}
 */
export function sampleLinks(event) {
  const samples = object(event.context).sample_ids;
  const link = (/** @type {unknown} */ id) => el("a", { href: address("journey", { sampleId: `${id}` }) }, text(id));
  return Array.isArray(samples) ? samples.filter((id) => typeof id === "string").map(link) : [];
}

/**
 * A button that opens an event. The store records each opening as a separate read.
 * @param {string} caption
 * @param {Event | string} event The event, or its id.
 * @returns {HTMLElement}
 */
export function opener(caption, event) {
  const id = typeof event === "string" ? event : event.id;
  const find = async () => (typeof id === "string" && id ? read(`logs/${encodeURIComponent(id)}`) : event);
  const open = async () => {
    const found = /** @type {Event} */ (await find());
    // After a fork, two events may have the same id.
    show(typeof event === "string" || found.hash === event.hash ? found : event);
  };
  return button(caption, open, "link");
}

/** @param {Event} event */
function show(event) {
  const answers = Object.entries(QUESTIONS).map(([question, fields]) => {
    const known = Object.entries(fields).filter(([field]) => text(event[field]));
    return section(
      question,
      known.map(([field, name]) => [
        name,
        field === "time" || field === "received" ? time(event[field]) : text(event[field]),
      ]),
    );
  });
  const [changes, context, payload] = [object(event.changes), object(event.context), object(event.payload)];
  const diff = Object.entries(object(changes.new)).map(([field, value]) => [
    text(field),
    el("del", { class: "bad" }, text(object(changes.old)[field])),
    el("ins", { class: "good" }, text(value)),
  ]);
  const details = Object.entries(context).filter(([key, value]) => key !== "diff" && text(value));
  const exchange =
    typeof event.tx_id === "string" &&
    el("a", { href: address("search", { txId: event.tx_id, range: "all" }) }, "The whole exchange");
  const samples = sampleLinks(event).slice(0, 20);
  const original =
    session.user?.payloads &&
    typeof payload.sha256 === "string" &&
    button("Original message", () => askForPayload(`${payload.sha256}`));
  dialog(
    label(event.event),
    "",
    el(
      "div",
      { class: "row" },
      badge(event.severity),
      samples.length > 0 && "Journey of",
      ...samples,
      exchange,
      original,
    ),
    el("div", { class: "facts" }, ...answers),
    diff.length > 0 && el("section", {}, el("h3", {}, "Changes"), table(["Field", "Before", "After"], diff, "")),
    details.length > 0 &&
      section(
        "Context",
        details.map(([key, value]) => [label(key), text(value)]),
      ),
    section("Proof", [
      ["Position", el("code", {}, `stream ${event.stream}, seq ${event.seq}`)],
      ["SHA-256", el("code", {}, event.hash)],
    ]),
    typeof event.line === "string" &&
      el("details", {}, el("summary", {}, "The exact line"), el("pre", {}, text(event.line))),
  );
}

/**
 * @param {string} title
 * @param {(Node | string)[][]} facts Pairs of a name and a value.
 * @returns {HTMLElement}
 */
function section(title, facts) {
  const list = el("dl", {}, ...facts.flatMap(([name, value]) => [el("dt", {}, name), el("dd", {}, value)]));
  return el("section", {}, el("h3", {}, title), facts.length ? list : el("p", { class: "soft" }, "Not given"));
}

/** @param {string} sha256 */
function askForPayload(sha256) {
  const fetchIt = async (/** @type {Record<string, string>} */ values) => {
    await save(await call("GET", `${AUDIT}payloads/${encodeURIComponent(sha256)}?${new URLSearchParams(values)}`));
    open.close();
  };
  const warning = el("p", {}, "The original message contains patient data. Your name and reason are recorded.");
  const open = dialog(
    "Original message",
    "small",
    form(fetchIt, warning, input("Reason", "reason", "", { required: "" }), submit("Download")),
  );
}
