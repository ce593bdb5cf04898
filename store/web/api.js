// The store's routes. Paths are relative, so the page also works under a proxy's prefix.

/** @typedef {{name: string, role: string, export: boolean, payloads: boolean}} User */
/** @typedef {Record<string, string>} Query */

/**
 * An event in a list reply. Its content comes from an agent, so any field may be missing or invalid.
 * @typedef {Record<string, unknown> & {hash: string, seq: number, stream: string, received: string}} Event
 */

/**
 * @template T
 * @typedef {{logs: T[], total: number, totalPages: number, totalIsExact?: boolean, nextCursor?: string, warnings?: string[]}} List
 */

export const AUDIT = "api/compliance/audit/";

/** @type {{user: User | null}} */
export const session = { user: null };

/**
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<Response>}
 */
export async function call(method, path, body) {
  const headers = { "Content-Type": "application/json" };
  const response = await fetch(path, { method, headers, body: body && JSON.stringify(body) }).catch(() => {
    throw new Error("The store cannot be reached.");
  });
  if (response.ok) return response;
  if (response.status === 401 && session.user) {
    session.user = null;
    dispatchEvent(new HashChangeEvent("hashchange"));
  }
  const reply = await response.json().catch(() => ({}));
  throw new Error(reply.message ?? `The store answered ${response.status}.`);
}

/**
 * @template T
 * @param {string} route
 * @param {Query} [query]
 * @returns {Promise<T>}
 */
export async function read(route, query = {}) {
  return (await call("GET", `${AUDIT}${route}?${new URLSearchParams(query)}`)).json();
}

/**
 * Saves a reply as a download, with the file name that the store sends.
 * @param {Response} response
 */
export async function save(response) {
  const link = document.createElement("a");
  link.download = response.headers.get("Content-Disposition")?.split('"')[1] ?? "labtap";
  link.href = URL.createObjectURL(await response.blob());
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
