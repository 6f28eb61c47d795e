// The administrative API. The token lives in this tab alone, and is gone when the tab closes.

const TOKEN = "keyvouch-token";
const NAMESPACE = "keyvouch-namespace";

export const session = {
  /** @returns {?string} */
  token: () => sessionStorage.getItem(TOKEN),
  /** @param {string} token */
  signIn: (token) => sessionStorage.setItem(TOKEN, token),
  signOut: () => sessionStorage.clear(),
  /** @returns {string} The namespace that listings are narrowed to, or nothing. */
  namespace: () => sessionStorage.getItem(NAMESPACE) ?? "",
  /** @param {string} name */
  narrow: (name) => sessionStorage.setItem(NAMESPACE, name),
  /** @type {string[]} The caller's roles. They only decide which buttons show. */
  roles: [],
  /** @param {?string} namespace */
  administers: (namespace) => session.roles.some((role) => role === "admin:*" || role === `admin:${namespace}`),
};

/** In place of the broker's advice, where that is meant for the command line. */
const ADVICE = {
  UNAUTHENTICATED: "Check the token. The first one is in admin.token, in the broker's data directory.",
  FORBIDDEN: "Choose a namespace where you have that role, or sign in with another token.",
};

/** A problem document, or a failure to get any answer. */
export class Problem extends Error {
  /** @param {{code?: string, detail?: string, title?: string}} problem */
  constructor({ code, detail, title }) {
    super(detail ?? "The broker did not answer.");
    Object.assign(this, { code, next: ADVICE[code] ?? title });
  }
}

/**
 * @param {string} method
 * @param {string} path Within /v1/admin, from `path`.
 * @param {object} [input] The query of a GET, or else the body.
 * @returns {Promise<any>}
 */
export async function call(method, path, input) {
  const given = Object.entries(input ?? {}).filter(([, value]) => value !== "" && value != null);
  const query = method === "GET" ? `?${new URLSearchParams(given)}` : "";
  const response = await fetch(`v1/admin${path}${query}`, {
    method,
    headers: { authorization: `Bearer ${session.token()}`, "content-type": "application/json" },
    body: method === "GET" || !input ? undefined : JSON.stringify(input),
    credentials: "omit",
    redirect: "error",
  }).catch(() => null);
  const body = await response?.json().catch(() => null);
  if (!response?.ok) throw new Problem(body ?? {});
  return body;
}

/**
 * A template tag for paths. A value may come from the address bar, so it can add segments but never climb out.
 * @param {TemplateStringsArray} parts
 * @param {...string} values
 */
export function path(parts, ...values) {
  const segment = (text) => {
    if (/^\.*$/.test(text)) throw new Problem({ detail: "That is not a valid name." });
    return encodeURIComponent(text);
  };
  return String.raw(parts, ...values.map((value) => value.split("/").map(segment).join("/")));
}

/**
 * @param {string} route
 * @param {object} [query]
 * @returns {(after?: string) => Promise<{items: any[], next: ?string}>} Pages, in the chosen namespace.
 */
export const pages = (route, query) => (after) => call("GET", route, { namespace: session.namespace(), ...query, after });

/** @type {(load: (after?: string) => Promise<{items: any[], next: ?string}>, after?: string) => Promise<any[]>} */
export async function everything(load, after) {
  const { items, next } = await load(after);
  return next ? items.concat(await everything(load, next)) : items;
}

/** @param {string} name A full name. */
export const namespaceOf = (name) => name.slice(0, name.indexOf("/"));
