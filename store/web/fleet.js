import { read } from "./api.js";
import { address, ago, badge, button, counted, el, go, heading, length, table, text, twoLines } from "./dom.js";

/**
 * @typedef {{id: string, state: string, lastHeard: string | null, messages: number}} Link
 * @typedef {{
 *   name: string, siteId: string, workstationId: string, machineId: string, version: string, state: string,
 *   lastHeard: string, backlog: number, oldestWaitingSeconds: number, clockSkewSeconds: number | null,
 *   daysLeft: number | null,
 *   problems: string[], chain: string, seq: number, signedSeq: number, instruments: Link[],
 * }} Agent
 * @typedef {{id: string, kind: string, backlog: number, oldestWaitingSeconds: number, error: string | null, held: object | null}} Target
 * @typedef {{
 *   agents: Agent[], destinations: Target[], lastCheckpoint: string | null, lastVerified: string | null,
 *   proofFailure: string | null, openAnomalies: number,
 * }} Fleet
 */

/** Agents that need attention are listed first. */
const ORDER = ["silent", "unhealthy", "healthy", "no heartbeat", "retired"];

/** @returns {Promise<Node[]>} */
export async function fleet() {
  /** @type {Fleet} */
  const { agents, destinations, lastCheckpoint, lastVerified, proofFailure, openAnomalies } = await read("fleet");
  const active = agents.filter((agent) => agent.state !== "retired");
  const troubled = active.filter((agent) => ORDER.indexOf(agent.state) < 2).length;
  const waiting = active.reduce((sum, agent) => sum + agent.backlog, 0);
  const tiles = [
    tile(
      "Agents",
      `${active.length}`,
      troubled ? `${troubled} silent or unhealthy` : "none is silent or unhealthy",
      troubled ? "warn" : "",
    ),
    tile("Waiting at agents", waiting.toLocaleString("en"), "events not yet in the store", ""),
    tile("Anomalies", `${openAnomalies}`, el("a", { href: "#anomalies" }, "to review"), openAnomalies ? "warn" : ""),
    tile(
      "Chains",
      proofFailure ? "Broken" : "Intact",
      `signed ${ago(lastCheckpoint)}, fully checked ${ago(lastVerified)}`,
      proofFailure ? "bad" : "good",
    ),
  ];
  agents.sort((a, b) => ORDER.indexOf(a.state) - ORDER.indexOf(b.state));
  const headings = ["Agent", "State", "Last heard", "Backlog", "Clock skew", "Chain", "Instruments and sources"];
  const none = "No agent has delivered events yet. To enrol an agent, get a code from `labtap store invite`.";
  const targets = table(["Destination", "State", "Backlog", "Problem"], destinations.map(targetRow), "");
  return [
    heading(
      "Fleet",
      button("Refresh", () => go()),
    ),
    el("div", { class: "tiles" }, ...tiles),
    ...(proofFailure ? [el("p", { class: "card problem", role: "alert" }, text(proofFailure))] : []),
    el("section", { class: "card" }, el("h2", {}, "Agents"), table(headings, agents.map(agentRow), none)),
    ...(destinations.length
      ? [el("section", { class: "card" }, el("h2", {}, "Destinations and mirrors"), targets)]
      : []),
  ];
}

/**
 * @param {string} title
 * @param {string} figure
 * @param {Node | string} remark
 * @param {string} tone
 * @returns {HTMLElement}
 */
function tile(title, figure, remark, tone) {
  return el(
    "section",
    { class: "card" },
    el("h3", {}, title),
    el("strong", { class: tone }, figure),
    el("span", { class: "soft" }, remark),
  );
}

/**
 * @param {Agent} agent
 * @returns {(Node | string)[]}
 */
function agentRow(agent) {
  const { machineId, clockSkewSeconds: skew } = agent;
  const name = machineId
    ? el("a", { href: address("search", { machineId, range: "all" }) }, text(agent.name))
    : text(agent.name);
  const place = [agent.siteId, agent.workstationId, agent.version].filter(Boolean).map(text).join(" · ");
  const link = (/** @type {Link} */ link) => {
    const events = el("a", { href: address("search", { machineId, recordId: link.id, range: "all" }) }, text(link.id));
    const heard = link.lastHeard ? ` ${counted(link.messages, "message")}, last ${ago(link.lastHeard)}` : "";
    return el("li", {}, events, " ", badge(link.state), el("span", { class: "soft" }, heard));
  };
  const drift = skew ? `${length(Math.abs(skew))} ${skew > 0 ? "ahead" : "behind"}` : "none";
  const problems = agent.problems.map(text);
  if (agent.daysLeft !== null && agent.daysLeft <= 30) {
    problems.push(`its outbox will be full in about ${counted(agent.daysLeft, "day")}`);
  }
  return [
    twoLines(name, place),
    el("div", {}, badge(agent.state), el("p", { class: "problem" }, problems.join("\n"))),
    ago(agent.lastHeard),
    backlog(agent),
    el("span", { class: Math.abs(skew ?? 0) > 60 ? "warn" : "" }, skew === null ? "unknown" : drift),
    twoLines(badge(agent.chain), `${counted(agent.seq, "event")}, ${agent.signedSeq.toLocaleString("en")} signed`),
    el("ul", {}, ...agent.instruments.map(link)),
  ];
}

/**
 * @param {Target} target
 * @returns {(Node | string)[]}
 */
function targetRow(target) {
  const state = target.held ? "held" : target.error ? "failing" : "delivering";
  return [twoLines(text(target.id), target.kind), badge(state), backlog(target), text(target.error)];
}

/**
 * @param {Agent | Target} sender
 * @returns {Node | string}
 */
function backlog({ backlog, oldestWaitingSeconds }) {
  return backlog ? twoLines(counted(backlog, "event"), `for ${length(Math.max(1, oldestWaitingSeconds))}`) : "none";
}
