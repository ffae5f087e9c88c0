// From two surveys, what happened between them.

/** @import { NodeStatus, Survey } from './api.js' */

/**
 * For each second.
 * @typedef {{ requests: number, clients: number, clientBytes: number, bytes: number, errors: number, parent: number,
 *   origin: number, originBytes: number, mapped: number }} Rates
 * @typedef {{ time: number, nodes: Map<string, Rates>, all: Rates, hitRatio: number | null, offload: number | null,
 *   p50: number | null, p99: number | null }} Moment
 */

/** @type {Record<keyof Rates, (node: NodeStatus) => number | undefined>} */
const COUNTERS = {
  requests: ({ cache }) => cache?.requests,
  clients: ({ cache }) => cache?.to_clients.responses,
  clientBytes: ({ cache }) => cache?.to_clients.bytes,
  bytes: ({ cache }) => (cache ? cache.to_clients.bytes + cache.to_peers.bytes : 0),
  errors: ({ cache }) => (cache ? cache.to_clients.by_class[4] + cache.to_clients.cut : 0),
  parent: ({ cache }) => cache?.parent_requests,
  origin: ({ cache }) => cache?.origin_requests,
  originBytes: ({ cache }) => cache?.origin_bytes,
  mapped: ({ mapping }) => (mapping ? mapping.dns_queries + mapping.redirects : 0),
};

/** @param {(key: keyof Rates) => number} value */
function rates(value) {
  const keys = /** @type {(keyof Rates)[]} */ (Object.keys(COUNTERS));
  return /** @type {Rates} */ (Object.fromEntries(keys.map((key) => [key, value(key)])));
}

/**
 * @param {Map<string, Rates>} known
 * @param {NodeStatus[]} nodes
 */
export const sum = (known, nodes) => rates((key) => nodes.reduce((total, node) => total + (known.get(node.name)?.[key] ?? 0), 0));

/**
 * The share of `whole` that is not `part`.
 * @param {number} part
 * @param {number} whole
 */
export const rest = (part, whole) => (whole > 0 ? Math.max(0, 1 - part / whole) : null);

/**
 * Within its bucket, in proportion.
 * @param {number[]} bounds
 * @param {number[]} counts
 * @param {number} share
 */
export function quantile(bounds, counts, share) {
  let left = share * counts.reduce((total, count) => total + count, 0);
  for (const [bucket, count] of counts.entries()) {
    const low = bounds[bucket - 1] ?? 0;
    if (count > 0 && left <= count) return low + ((bounds[bucket] ?? low) - low) * (left / count);
    left -= count;
  }
  return null;
}

/**
 * @param {Survey} before
 * @param {Survey} after
 * @returns {Moment}
 */
export function between(before, after) {
  const seconds = after.time - before.time;
  const nodes = new Map();
  const bounds = after.nodes.find((node) => node.cache)?.cache?.latency.bounds ?? [];
  const counts = [...bounds, 0].map(() => 0);
  for (const node of after.nodes) {
    // A node that has been restarted counts from zero, and shows again at the next turn.
    const old = before.nodes.find((other) => other.name === node.name && other.pid === node.pid && node.pid);
    if (!old) continue;
    nodes.set(node.name, rates((key) => Math.max(0, (COUNTERS[key](node) ?? 0) - (COUNTERS[key](old) ?? 0)) / seconds));
    node.cache?.latency.counts.forEach((count, bucket) => (counts[bucket] += count - (old.cache?.latency.counts[bucket] ?? 0)));
  }
  const all = sum(nodes, after.nodes);
  const edges = sum(nodes, after.nodes.filter((node) => node.roles.includes('edge')));
  return {
    time: after.time,
    nodes,
    all,
    hitRatio: rest(edges.parent + edges.origin, edges.clients),
    offload: rest(all.originBytes, all.clientBytes),
    p50: quantile(bounds, counts, 0.5),
    p99: quantile(bounds, counts, 0.99),
  };
}
