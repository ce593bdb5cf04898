import { AUDIT, call, read } from "./api.js";
import {
  address,
  badge,
  button,
  dialog,
  el,
  form,
  go,
  heading,
  input,
  label,
  select,
  submit,
  table,
  text,
  time,
  twoLines,
} from "./dom.js";
import { opener } from "./event.js";

/**
 * @typedef {{
 *   id: number, kind: string, subject: string, at: string, detail: string, eventId: string | null,
 *   reviewedAt: string | null, reviewedBy: string | null, reason: string | null,
 * }} Anomaly
 */

const STATUSES = { open: "To review", reviewed: "Signed off", all: "All" };
const KINDS = { "": "Anomalies and write failures", write_failure: "Write failures only" };

/**
 * @param {import("./api.js").Query} query
 * @returns {Promise<Node[]>}
 */
export async function anomalies({ status = "open", kind = "", page = "1" }) {
  /** @type {import("./api.js").List<Anomaly>} */
  const { logs, totalPages } = await read("anomalies", { status: status === "all" ? "" : status, kind, page });
  const boxes = el(
    "div",
    { class: "row ends" },
    select("State", "status", status, STATUSES),
    select("Kind", "kind", kind, KINDS),
    submit("Show"),
  );
  const turn = (/** @type {string} */ caption, /** @type {number} */ to) =>
    to >= 1 && to <= totalPages
      ? el("a", { href: address("anomalies", { status, kind, page: `${to}` }) }, caption)
      : el("span", {});
  const rows = table(
    ["Time (UTC)", "Finding", "Subject", "State", "Review"],
    logs.map(row),
    status === "open" ? "Nothing waits for review." : "No anomalies match.",
  );
  return [
    heading("Anomalies"),
    el(
      "section",
      { class: "card" },
      form((values) => go(address("anomalies", values)), boxes),
    ),
    el(
      "section",
      { class: "card stack" },
      rows,
      el("div", { class: "row spread" }, turn("Newer", Number(page) - 1), turn("Older", Number(page) + 1)),
    ),
  ];
}

/**
 * @param {Anomaly} anomaly
 * @returns {(Node | string)[]}
 */
function row(anomaly) {
  const { kind, eventId, reviewedAt } = anomaly;
  const review =
    reviewedAt &&
    twoLines(text(anomaly.reason), el("span", {}, `${text(anomaly.reviewedBy)}, `, time(reviewedAt.slice(0, 19))));
  return [
    time(anomaly.at.slice(0, 19)),
    twoLines(eventId ? opener(label(kind), eventId) : el("strong", {}, label(kind)), text(anomaly.detail)),
    text(anomaly.subject),
    badge(reviewedAt ? "signed off" : "to review"),
    review || button("Sign off", () => signOff(anomaly)),
  ];
}

/** @param {Anomaly} anomaly */
function signOff(anomaly) {
  const sign = async (/** @type {Record<string, string>} */ values) => {
    await call("POST", `${AUDIT}anomalies/${anomaly.id}/review`, values);
    go();
  };
  const about = twoLines(text(anomaly.subject), text(anomaly.detail));
  const reason = input("What you found, and what was done", "reason", "", { required: "", maxlength: "512" });
  dialog(`Sign off: ${label(anomaly.kind)}`, "small", form(sign, about, reason, submit("Sign off")));
}
