// The admin API, and the token for it.

/**
 * @typedef {{ responses: number, by_class: number[], bytes: number, cut: number }} Traffic
 * @typedef {{ requests: number, origin_requests: number, origin_bytes: number, parent_requests: number, objects: number,
 *   memory_bytes: number, disk_bytes: number, to_clients: Traffic, to_peers: Traffic,
 *   latency: { bounds: number[], counts: number[] }, hottest: { url: string, requests: number }[] }} Cache
 * @typedef {{ name: string, state: string, region: string | null, roles: string[], ip: string, share: number | null,
 *   buddy: string | null, answered_by: string | null, remarks: string[], admin: string, pid?: number, uptime_seconds?: number,
 *   version?: string, connections?: number, cache?: Cache | null, memory_limit?: number, disk_limit?: number, source?: Source,
 *   mapping?: Mapping | null }} NodeStatus
 * @typedef {{ dns_queries: number, redirects: number,
 *   regions: { name: string, load: number, capacity: number | null, shed: number }[],
 *   networks: { network: string, region: string, basis: string, round_trip_ms: number | null, lookups: number }[] }} Mapping
 * @typedef {{ name: string, tier: string, parents: string[], replicas: number }} Region
 * @typedef {{ site: string, origin: string, state: string, down_on: string[], requests: number, failures: number,
 *   remark: string | null }} Origin
 * @typedef {{ cluster: string, time: number, nodes: NodeStatus[], regions: Region[], origins: Origin[],
 *   sites: Site[] }} Survey
 * @typedef {{ name: string, hosts: string[], origins: string[], has_tls: boolean, remark: string | null }} Site
 * @typedef {{ version: number | null, newest: number | null }} Source
 * @typedef {{ node: string, run_by_up: boolean, may_order: boolean, may_change: boolean }} Up
 */

export class Refused extends Error {
  /**
   * @param {number} status
   * @param {{ error: string, message: string }} body
   */
  constructor(status, { error, message }) {
    super(message);
    this.status = status;
    this.word = error;
  }
}

/** @param {string} token */
export const setToken = (token) => sessionStorage.setItem('token', token);

export const hasToken = () => Boolean(sessionStorage.getItem('token'));

/** Takes the token out of the link, so that it is not on screen or in a bookmark. Returns whether there was one. */
export function adoptToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get('token');
  if (token === null) return false;
  setToken(token);
  history.replaceState(null, '', location.pathname);
  return true;
}

/**
 * Gives a response whose status is a success.
 * @param {'GET' | 'POST' | 'DELETE'} method
 * @param {string} route
 * @param {Record<string, string>} parameters
 * @param {AbortSignal | null} signal
 */
export async function send(method, route, parameters, signal) {
  const query = Object.entries(parameters).map(([name, value]) => `${name}=${encodeURIComponent(value)}`);
  // A header takes bytes, and the token may be any text.
  const token = String.fromCharCode(...new TextEncoder().encode(sessionStorage.getItem('token') ?? ''));
  const response = await fetch(`v1/${route}?${query.join('&')}`, { method, headers: token ? { authorization: `Bearer ${token}` } : {}, signal });
  if (!response.ok) throw new Refused(response.status, await response.json());
  return response;
}

/**
 * @param {'GET' | 'POST' | 'DELETE'} method
 * @param {string} route
 * @param {Record<string, string>} parameters
 * @returns {Promise<any>}
 */
export async function call(method, route, parameters = {}) {
  return (await send(method, route, parameters, method === 'GET' ? AbortSignal.timeout(8000) : null)).json();
}
