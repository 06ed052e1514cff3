// @ts-check
// Calls to the API, and the shapes of its answers.

/**
 * @typedef {{name: string, protocol: string, state: string, error: ?string, listen: ?string, connections: number,
 *   accepted: number, outcomes: Record<string, number>}} Source
 * @typedef {{url: string, destination: ?string, state: string, backlog: number, next_attempt_at: ?string}} TroubledUrl
 * @typedef {{name: string, origin: string, host: string, health: string, summary: string, breaker: string, paused_by: ?string,
 *   in_flight: number, backlog: number, next_attempt_at: ?string, urls: TroubledUrl[], attempts: number, error_rate: number,
 *   latency_ms: number, last_error: ?string}} Destination
 * @typedef {Destination & {is_named: boolean, waiting: ?Record<string, number>}} Health
 * @typedef {{destination: string, key: string, message_id: string, attempts: number, last_error: ?string, waiting: number}} Key
 * @typedef {{ready: boolean, history: string, in_flight: number, queued: number, named_destinations: number,
 *   delivered_per_second: number, failed_per_second: number, jobs: ?{backlog: number, waiting: number, dead: number},
 *   warnings: {detail: string}[], paused: string[], sources: Source[], destinations: Destination[], named: Destination[],
 *   ordering: ?object, requests: {message_id: string, origin: string, elapsed_ms: number}[],
 *   hub: {name: string, publishes: string[], subscribes: string[]}[]}} Status
 * @typedef {{body?: string, body_base64?: string}} Body
 * @typedef {Body & {at: string, status: ?number, error: ?string, duration_ms: number,
 *   redirects?: {status: number, location: string, body_dropped: boolean}[]}} Attempt
 * @typedef {Body & {method?: string, url?: ?string, headers?: Record<string, string>, body_bytes?: number}} Request
 * @typedef {{message_id: string, source: string, host: ?string, destination?: ?string, path: ?string, status: ?number}} Row
 * @typedef {Row & {state: string, error: ?string, updated_at: string, attempts: Attempt[], request?: Request,
 *   wait: ?{reason: string, until: ?string, ordering_key: ?string}}} Job
 * @typedef {Row & Request & {reason: string, attempts: number, error: string, died_at: ?string, topic?: string,
 *   payload?: string, payload_base64?: string}} Letter
 * @typedef {{open?: (query: URLSearchParams) => unknown,
 *   refresh?: (status: Status, item: string) => Promise<(Node | string)[] | void>}} Page
 */

/** A path with each of its variable parts escaped. */
export const path = (/** @type {TemplateStringsArray} */ texts, /** @type {string[]} */ ...parts) =>
  String.raw(texts, ...parts.map(encodeURIComponent));

export async function call(/** @type {string} */ route, method = "GET", /** @type {unknown} */ body = undefined) {
  const token = sessionStorage.getItem("token");
  const headers = new Headers(token ? { Authorization: `Bearer ${token}` } : {});
  const response = await fetch(`api/v1/${route}`, { method, headers, body: body === undefined ? body : JSON.stringify(body) })
    .catch(() => Promise.reject(new Error("Harepost does not answer. What is shown may be out of date.")));
  if (response.status === 401) dispatchEvent(new Event("locked"));
  if (!response.ok) throw new Error((await response.json().catch(() => ({}))).detail ?? response.statusText);
  return response;
}

/** @returns {Promise<any>} */
export async function json(/** @type {Parameters<typeof call>} */ ...request) {
  return (await call(...request)).json();
}

/** For what a page can do without. */
export const optional = (/** @type {string} */ route) => json(route).catch(() => undefined);

/** The filter for a named destination, or else for a host. */
export async function filterFor(/** @type {string} */ to) {
  const isNamed = !/[:*[]/.test(to) && (await optional(path`destinations/${to}/health`))?.is_named;
  return { [isNamed ? "destination" : "host"]: to };
}
