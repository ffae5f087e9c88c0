// The charts of the first screen: live from the surveys, or from the history that the nodes keep.

/** @import { Figures, Period } from './charts.js' */
/** @import { Moment } from './figures.js' */
import { call } from './api.js';
import { Charts } from './charts.js';
import { count, find, percent, setText, time } from './dom.js';
import { quantile, rest } from './figures.js';

export const LONGEST_SECONDS = 300;
const SHORTEST_SECONDS = 30;
/** @type {Record<string, string>} */
const UNITS = { hour: 'a minute', day: 'in 15 min', week: 'in 2 h' };

/**
 * @typedef {Record<string, number | undefined>} Counts
 * @typedef {{ range: string, step: number, start: number, end: number, missing: string[],
 *   points: { time: number, counts: Counts }[], total: Counts }} Traffic
 */

const charts = new Charts('#charts', [
  {
    title: 'Requests',
    format: count,
    least: 1,
    isRate: true,
    series: [
      { name: 'from clients', tone: 'edge', figure: 'clients' },
      { name: 'to the origin', tone: 'origin', figure: 'origin' },
    ],
  },
  {
    title: 'Caching',
    format: percent,
    least: 1,
    series: [
      { name: 'edge hit ratio', tone: 'edge', figure: 'hitRatio' },
      { name: 'origin offload', tone: 'core', figure: 'offload' },
    ],
  },
  {
    title: 'Time to first byte',
    format: time,
    least: 0.001,
    series: [
      { name: 'p50', tone: 'edge', figure: 'p50' },
      { name: 'p99', tone: 'origin', figure: 'p99' },
    ],
  },
  { title: 'Errors', format: count, least: 1, isRate: true, series: [{ name: '5xx or broken off', tone: 'error', figure: 'errors' }] },
]);

/**
 * Asks the nodes for their history, and says which have not answered.
 * @param {Record<string, string>} parameters
 */
export async function fetchTraffic(parameters) {
  const traffic = await call('GET', 'traffic', parameters);
  const { missing } = /** @type {Traffic} */ (traffic);
  const names = missing.length > 3 ? `${missing.length} nodes` : missing.join(', ');
  setText(find('#missing'), missing.length > 0 ? `Without the figures of ${names}` : '');
  return traffic;
}

/**
 * @param {Traffic} traffic
 * @param {(counts: Counts) => Figures} toFigures
 * @returns {Period}
 */
export function toPeriod({ range, step, start, end, points, total }, toFigures) {
  const known = new Map(points.map(({ time, counts }) => [time, counts]));
  const all = [];
  for (let time = start; time <= end; time += step) all.push({ time, figures: toFigures(known.get(time) ?? {}) });
  return { points: all, headline: toFigures(total), seconds: (all.length - 1) * step, step, unit: UNITS[range], about: `in the last ${range}` };
}

/** @param {Counts} counts */
function ofCluster(counts) {
  const { requests = 0, bytes = 0, errors = 0, origin_requests: origin = 0, origin_bytes: originBytes = 0, edge_misses: misses = 0 } = counts;
  const buckets = Object.entries(counts).filter(([name]) => name.startsWith('latency_'));
  // A bucket's name has both of its bounds.
  const sorted = buckets.map(([name, count]) => [...name.split('_').slice(1).map(Number), count ?? 0]).sort((a, b) => a[0] - b[0]);
  const bounds = sorted.flatMap(([low, high]) => [low, Number.isNaN(high) ? low : high]);
  const inBuckets = sorted.flatMap(([, , count]) => [0, count]);
  const [p50, p99] = [0.5, 0.99].map((share) => quantile(bounds, inBuckets, share));
  return { clients: requests, origin, errors, hitRatio: rest(misses, requests), offload: rest(originBytes, bytes), p50, p99 };
}

/** @param {Traffic} traffic */
export const showHistory = (traffic) => charts.show(toPeriod(traffic, ofCluster));

/** @param {Moment[]} moments */
export function showLive(moments) {
  const points = moments.map(({ time, all, hitRatio, offload, p50, p99 }) => ({ time, figures: { ...all, hitRatio, offload, p50, p99 } }));
  const seconds = Math.max(SHORTEST_SECONDS, (moments.at(-1)?.time ?? 0) - (moments[0]?.time ?? 0));
  setText(find('#missing'), '');
  charts.show({ points, headline: points.at(-1)?.figures ?? {}, seconds, step: 1, unit: 'a second', about: 'a second' });
}
