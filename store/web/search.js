import { AUDIT, call, read, save, session } from "./api.js";
import { chart } from "./chart.js";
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
  message,
  select,
  submit,
  table,
  text,
  time,
  twoLines,
} from "./dom.js";
import { opener, sampleLinks, summary } from "./event.js";

/** @typedef {import("./api.js").Query} Query */
/** @typedef {import("./api.js").Event} Event */

const RANGES = {
  "24h": "Last 24 hours",
  "1h": "Last hour",
  "168h": "Last 7 days",
  "720h": "Last 30 days",
  all: "All time",
};
const SEVERITIES = { "": "Any", WARNING: "Warning or worse", ERROR: "Error or worse", CRITICAL: "Critical" };
const LOG_TYPES = { "": "Any", data: "Data", service: "Service", security: "Security", error: "Error" };
const MECHANISMS = { "": "Any", MANUAL: "By a person", AUTOMATIC: "Automatic" };
const MORE = {
  event: "Event code",
  siteId: "Site",
  machineId: "Machine id",
  deviceId: "Device",
  txId: "Exchange",
  field: "Changed field",
  action: "Activity",
  table: "Table",
};
const FORMATS = {
  csv: "CSV, for a spreadsheet",
  pdf: "PDF report",
  bundle: "Signed bundle",
  jsonl: "JSON lines",
  fhir: "FHIR AuditEvent",
  clqms: "CLQMS rows",
  "audit-entry": "AuditEntry",
};

/**
 * The patient ids that the user typed. The URL holds only an index into this list, so that no id
 * reaches the browser's history.
 * @type {string[]}
 */
const patients = [];

/**
 * @param {Query} query
 * @returns {Promise<Node[]>}
 */
export async function search(query) {
  const { range = "24h", patient, cursor, ...filters } = query;
  if (patient !== undefined) filters.patientId = patients[Number(patient)] ?? "";
  const boxes = searchForm({ ...filters, range });
  if (filters.patientId === "")
    return [heading("Search"), boxes, el("p", { class: "card empty" }, "Type the patient id again. It is not saved.")];
  const hours = Number.parseInt(range, 10);
  if (hours && !filters.fromDate && !filters.toDate)
    filters.fromDate = new Date(Date.now() - hours * 3_600_000).toISOString();

  const asked = read("logs", cursor ? { ...filters, cursor } : filters);
  const list = await /** @type {Promise<import("./api.js").List<Event>>} */ (asked).catch(message);
  if (typeof list === "string")
    return [heading("Search"), boxes, el("p", { class: "card problem", role: "alert" }, list)];
  const volume = el("section", { class: "card" }, el("p", { class: "empty" }, "Counting…"));
  if (list.logs.length > 0) {
    const counting = /** @type {Promise<import("./chart.js").Statistics>} */ (read("statistics", filters));
    counting.then(chart).then(
      (parts) => volume.replaceChildren(...parts),
      (error) => volume.replaceChildren(message(error)),
    );
  }
  const { cursor: _, ...newest } = query;
  const paging = el(
    "div",
    { class: "row spread" },
    cursor ? el("a", { href: address("search", newest) }, "Newest") : el("span", {}),
    list.nextCursor && el("a", { href: address("search", { ...query, cursor: list.nextCursor }) }, "Older events"),
  );
  const none = filters.fromDate ? "No event matches in this period." : "No event matches.";
  const rows = table(
    ["Time (UTC)", "Event", "Severity", "Record", "Where", "Who", "Samples"],
    list.logs.map(row),
    none,
  );
  return [
    heading("Search", session.user?.export && button("Export", () => offerExport(filters))),
    boxes,
    ...(list.warnings ?? []).map((warning) => el("p", { class: "card warn" }, text(warning))),
    ...(list.logs.length > 0 ? [volume] : []),
    el("section", { class: "card stack" }, rows, paging),
  ];
}

/**
 * @param {Query} shown
 * @returns {HTMLElement}
 */
function searchForm(shown) {
  const find = (/** @type {Query} */ { patientId, ...query }) => {
    if (patientId) query.patient = `${patients.push(patientId) - 1}`;
    go(address("search", query));
  };
  const more = el(
    "div",
    { class: "fields" },
    ...Object.entries(MORE).map(([name, caption]) => input(caption, name, shown[name])),
    select("Log", "logType", shown.logType, LOG_TYPES),
    select("How", "mechanism", shown.mechanism, MECHANISMS),
    input("From (UTC)", "fromDate", shown.fromDate, { type: "date" }),
    input("To (UTC)", "toDate", shown.toDate, { type: "date" }),
  );
  const hasMore = [...Object.keys(MORE), "logType", "mechanism", "fromDate", "toDate"].some((name) => shown[name]);
  const usual = el(
    "div",
    { class: "fields" },
    input("Sample", "sampleId", shown.sampleId),
    input("Patient's real id", "patientId", shown.patientId),
    input("Instrument or record", "recordId", shown.recordId),
    input("User", "actorId", shown.actorId),
    select("Severity", "minSeverity", shown.minSeverity, SEVERITIES),
    select("Period", "range", shown.range, RANGES),
    submit("Search"),
  );
  return el(
    "section",
    { class: "card" },
    form(find, usual, el("details", hasMore ? { open: "" } : {}, el("summary", {}, "More filters"), more)),
  );
}

/**
 * @param {Event} event
 * @returns {(Node | string)[]}
 */
function row(event) {
  const samples = sampleLinks(event);
  return [
    time(event.time ?? event.received),
    twoLines(opener(label(event.event), event), summary(event)),
    badge(event.severity),
    twoLines(text(event.entity_id), text(event.entity_type)),
    twoLines(text(event.workstation_id), text(event.site_id)),
    text(event.user_id),
    el("div", { class: "row" }, ...samples.slice(0, 3), samples.length > 3 && `and ${samples.length - 3} more`),
  ];
}

/** @param {Query} filters */
function offerExport(filters) {
  const download = async (/** @type {Query} */ { format }) => {
    await save(await call("POST", `${AUDIT}export`, { ...filters, format }));
    open.close();
  };
  const notice = el("p", { class: "soft" }, "The file has all events that match this search. The export is recorded.");
  const open = dialog(
    "Export",
    "small",
    form(download, select("Format", "format", "csv", FORMATS), notice, submit("Download")),
  );
}
