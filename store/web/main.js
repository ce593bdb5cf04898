// Shows the page that the URL's fragment selects.

import { anomalies } from "./anomalies.js";
import { call, session } from "./api.js";
import { button, el, go, heading, message } from "./dom.js";
import { fleet } from "./fleet.js";
import { journey } from "./journey.js";
import { search } from "./search.js";
import { account, signIn } from "./session.js";

/** @type {Map<string, [string, (query: import("./api.js").Query) => Promise<Node[]>]>} */
const PAGES = new Map([
  ["fleet", ["Fleet", fleet]],
  ["search", ["Search", search]],
  ["journey", ["Sample journey", journey]],
  ["anomalies", ["Anomalies", anomalies]],
]);

/** Counts page requests, so that only the result of the latest request is shown. */
let latest = 0;

async function show() {
  const [main, turn] = [document.querySelector("main"), ++latest];
  if (!main) return;
  const [wanted, query] = location.hash.slice(1).split("?");
  const name = PAGES.has(wanted) ? wanted : "fleet";
  const [title, page] = PAGES.get(name) ?? ["Fleet", fleet];
  const links = [...PAGES].map(([to, [shown]]) =>
    el("a", { href: `#${to}`, ...(to === name ? { "aria-current": "page" } : {}) }, shown),
  );
  for (const open of document.querySelectorAll("dialog")) open.close();
  main.ariaBusy = "true";
  const failed = (/** @type {unknown} */ error) => [
    heading(
      title,
      button("Try again", () => go()),
    ),
    el("p", { class: "card problem", role: "alert" }, message(error)),
  ];
  const parts = session.user ? await page(Object.fromEntries(new URLSearchParams(query))).catch(failed) : [signIn()];
  if (turn !== latest) return;
  document.title = `${session.user ? title : "Sign in"} - labtap`;
  document.querySelector("nav")?.replaceChildren(...(session.user ? links : []));
  document.querySelector("#account")?.replaceChildren(...account());
  main.replaceChildren(...parts);
  main.ariaBusy = null;
  const first = main.querySelector("[autofocus]");
  (first instanceof HTMLElement ? first : main).focus({ preventScroll: true });
  scrollTo(0, 0);
}

addEventListener("hashchange", show);
const current = call("GET", "api/session").then((reply) => reply.json());
session.user = (await current.catch(() => ({ user: null }))).user;
await show();
