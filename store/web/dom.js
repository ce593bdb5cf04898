// The building blocks of the pages. Text is always inserted as a text node, never as markup.

/** @typedef {Node | string | null | undefined | false} Child */

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Record<string, string>} attributes
 * @param {...Child} children
 * @returns {HTMLElementTagNameMap[K]}
 */
export function el(tag, attributes, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flatMap((child) => (child ? [child] : [])));
  return element;
}

/**
 * Converts any value to text. Control characters are escaped, so they cannot hide or reorder nearby text.
 * @param {unknown} value
 * @returns {string}
 */
export function text(value) {
  if (value === null || value === undefined) return "";
  if (Array.isArray(value)) return value.map(text).join(", ");
  const plain = typeof value === "string" ? value : JSON.stringify(value);
  return plain.replace(
    /[^\P{Cc}\n]|\p{Bidi_Control}/gu,
    (odd) => `\\u${odd.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/**
 * @param {unknown} value
 * @returns {Record<string, unknown>}
 */
export function object(value) {
  return typeof value === "object" && value !== null ? { ...value } : {};
}

/**
 * Converts a code such as `AUTH_LOGIN_FAILED` to `Auth login failed`.
 * @param {unknown} code
 * @returns {string}
 */
export function label(code) {
  const words = text(code)
    .replaceAll("_", " ")
    .toLowerCase()
    .replace(/\bqc\b/, "QC");
  return words.charAt(0).toUpperCase() + words.slice(1) || "Unreadable event";
}

/**
 * @param {number} count
 * @param {string} noun
 * @returns {string}
 */
export function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

/**
 * @param {number} seconds
 * @returns {string}
 */
export function length(seconds) {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

/**
 * @param {string | null} when
 * @returns {string}
 */
export function ago(when) {
  return when ? `${length(Math.max(1, (Date.now() - Date.parse(when)) / 1000))} ago` : "never";
}

/**
 * @param {unknown} when In UTC.
 * @returns {HTMLElement}
 */
export function time(when) {
  return el("time", {}, text(when).slice(0, 23).replace("T", " ").replace("Z", ""));
}

/** @type {Record<string, string[]>} */
const TONES = {
  good: ["healthy", "intact", "open", "listening", "watching", "delivering", "signed off"],
  warn: ["warning", "unhealthy", "forked", "opening", "to review"],
  bad: ["error", "critical", "silent", "broken", "failed", "failing", "held"],
};

/**
 * @param {unknown} state
 * @returns {HTMLElement}
 */
export function badge(state) {
  const word = text(state).toLowerCase() || "odd";
  const tone = Object.keys(TONES).find((tone) => TONES[tone].includes(word));
  return el("span", { class: `badge ${tone ?? ""}` }, word);
}

/**
 * @param {string[]} headings
 * @param {Child[][]} rows
 * @param {string} ifEmpty
 * @returns {HTMLElement}
 */
export function table(headings, rows, ifEmpty) {
  if (rows.length === 0) return el("p", { class: "empty" }, ifEmpty);
  const head = el("tr", {}, ...headings.map((heading) => el("th", { scope: "col" }, heading)));
  const body = rows.map((cells) => el("tr", {}, ...cells.map((cell) => el("td", {}, cell))));
  return el("table", {}, el("thead", {}, head), el("tbody", {}, ...body));
}

/**
 * @param {Child} first
 * @param {Child} second
 * @returns {HTMLElement}
 */
export function twoLines(first, second) {
  return el("div", {}, el("div", {}, first), el("div", { class: "soft" }, second));
}

/**
 * @param {string} caption
 * @param {string} name
 * @param {string | undefined} value
 * @param {Record<string, string>} [attributes]
 * @returns {HTMLElement}
 */
export function input(caption, name, value, attributes = {}) {
  return el("label", {}, caption, el("input", { name, value: value ?? "", autocomplete: "off", ...attributes }));
}

/**
 * @param {string} caption
 * @param {string} name
 * @param {string | undefined} value
 * @param {Record<string, string>} options Each value, and what is shown for it.
 * @returns {HTMLElement}
 */
export function select(caption, name, value, options) {
  const box = el(
    "select",
    { name },
    ...Object.entries(options).map(([value, shown]) => el("option", { value }, shown)),
  );
  if (value && Object.hasOwn(options, value)) box.value = value;
  return el("label", {}, caption, box);
}

/**
 * A form that shows the error if submitting fails.
 * @param {(values: Record<string, string>) => unknown} submit Receives the fields that are not empty.
 * @param {...Child} children
 * @returns {HTMLFormElement}
 */
export function form(submit, ...children) {
  const problem = el("p", { class: "problem", role: "alert" });
  const made = el("form", { class: "stack" }, ...children, problem);
  made.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (made.ariaBusy) return;
    [problem.textContent, made.ariaBusy] = ["", "true"];
    try {
      await submit(
        Object.fromEntries([...new FormData(made)].flatMap(([name, value]) => (value ? [[name, `${value}`]] : []))),
      );
    } catch (error) {
      problem.textContent = message(error);
    }
    made.ariaBusy = null;
  });
  return made;
}

/**
 * @param {unknown} error
 * @returns {string}
 */
export function message(error) {
  return text(error instanceof Error ? error.message : error);
}

/**
 * @param {string} caption
 * @param {() => unknown} act
 * @param {string} [style]
 * @returns {HTMLButtonElement}
 */
export function button(caption, act, style = "") {
  const made = el("button", { type: "button", class: style }, caption);
  made.addEventListener("click", async () => {
    try {
      await act();
    } catch (error) {
      dialog("That did not work", "small", el("p", { class: "problem" }, message(error)));
    }
  });
  return made;
}

/**
 * @param {string} caption
 * @returns {HTMLButtonElement}
 */
export function submit(caption) {
  return el("button", { type: "submit" }, caption);
}

/**
 * Opens a modal dialog. Escape closes it, and the focus returns to where it was.
 * @param {string} title
 * @param {string} style
 * @param {...Child} children
 * @returns {HTMLDialogElement}
 */
export function dialog(title, style, ...children) {
  const heading = el(
    "div",
    { class: "row spread" },
    el("h2", {}, title),
    button("Close", () => made.close()),
  );
  /** @type {HTMLDialogElement} */
  const made = el("dialog", { class: style, "aria-label": title }, el("div", { class: "stack" }, heading, ...children));
  made.addEventListener("close", () => made.remove());
  document.body.append(made);
  made.showModal();
  made.querySelector("input")?.focus();
  return made;
}

/**
 * @param {string} page
 * @param {Record<string, string>} query
 * @returns {string}
 */
export function address(page, query) {
  return `#${page}?${new URLSearchParams(query)}`;
}

/**
 * Goes to a page. With no argument, shows the current page again.
 * @param {string} [to]
 */
export function go(to = location.hash) {
  if (to !== location.hash) history.pushState(null, "", to);
  dispatchEvent(new HashChangeEvent("hashchange"));
}

/**
 * @param {string} title
 * @param {...Child} beside
 * @returns {HTMLElement}
 */
export function heading(title, ...beside) {
  return el("div", { class: "row spread" }, el("h1", {}, title), el("div", { class: "row" }, ...beside));
}
