import { counted, el, length, time } from "./dom.js";

/** @typedef {{total: number, errors: number, bucketSeconds: number, volume: {time: string, count: number, errors: number}[]}} Statistics */

/** The chart has room for at least this many bars, so that a few bars do not become very wide. */
const LEAST_BARS = 24;

/**
 * Volume and errors over time.
 * @param {Statistics} statistics
 * @returns {HTMLElement[]}
 */
export function chart({ total, errors, bucketSeconds, volume }) {
  const most = Math.max(1, ...volume.map((bucket) => bucket.count));
  const width = Math.max(volume.length, LEAST_BARS);
  const summary = `${counted(total, "event")} and ${counted(errors, "error")}`;
  const plot = shape("svg", {
    viewBox: `0 0 ${width} 100`,
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": summary,
  });
  for (const [x, bucket] of volume.entries()) {
    const [bars, title] = [shape("g", {}), shape("title", {})];
    title.textContent = `${bucket.time}: ${counted(bucket.count, "event")}, ${counted(bucket.errors, "error")}`;
    bars.append(title);
    for (const [kind, count] of Object.entries({ all: bucket.count, errors: bucket.errors })) {
      const height = count && Math.max(2, (100 * count) / most);
      bars.append(
        shape("rect", { class: kind, x: `${x + 0.1}`, y: `${100 - height}`, width: "0.8", height: `${height}` }),
      );
    }
    plot.append(bars);
  }
  const start = Date.parse(volume[0].time);
  const ends = [start, start + 1000 * bucketSeconds * width].map((end) =>
    time(new Date(end).toISOString().slice(0, 19)),
  );
  const key = el(
    "span",
    { class: "row soft" },
    el("span", { class: "all" }, "■ events"),
    el("span", { class: "errors" }, "■ errors"),
    `for each ${length(bucketSeconds)}`,
  );
  const scale = el("div", { class: "scale" }, el("span", {}, most.toLocaleString("en")), el("span", {}, "0"));
  return [
    el("div", { class: "row spread" }, el("strong", {}, summary), key),
    el("div", { class: "chart" }, scale, plot, el("div", { class: "row spread" }, ...ends)),
  ];
}

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 * @returns {SVGElement}
 */
function shape(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}
