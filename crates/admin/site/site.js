// One site.

/** @import { Site, Survey } from './api.js' */
/** @import { Counts, Traffic } from './history.js' */
import { Charts } from './charts.js';
import { count, find, keep, percent, setText, showBars, size, some, terms } from './dom.js';
import { rest } from './figures.js';
import { toPeriod } from './history.js';

/**
 * @typedef {Traffic & { urls: Record<string, { url: string, requests: number }[]>, certificate_expires: number | null,
 *   reasons: { message: string, requests: number }[] }} SiteTraffic
 */

const charts = new Charts('#site-charts', [
  {
    title: 'Requests',
    format: count,
    least: 1,
    isRate: true,
    series: [
      { name: 'from clients', tone: 'edge', figure: 'requests' },
      { name: 'to the origin', tone: 'origin', figure: 'missed' },
    ],
  },
  { title: 'Sent', format: size, least: 1000, isRate: true, series: [{ name: 'to clients', tone: 'edge', figure: 'bytes' }] },
  {
    title: 'Hit ratio',
    format: percent,
    least: 1,
    series: [
      { name: 'of requests', tone: 'edge', figure: 'hitRatio' },
      { name: 'of bytes', tone: 'core', figure: 'byteHitRatio' },
    ],
  },
  {
    title: 'Errors',
    format: count,
    least: 1,
    isRate: true,
    series: [
      { name: '4xx', tone: 'origin', figure: 'status4xx' },
      { name: '5xx', tone: 'error', figure: 'status5xx' },
    ],
  },
]);

/** @param {Counts} counts */
export function ofSite({ requests = 0, bytes = 0, missed = 0, missed_bytes: missedBytes = 0, status_4xx: status4xx = 0, status_5xx: status5xx = 0 }) {
  return { requests, bytes, missed, hitRatio: rest(missed, requests), byteHitRatio: rest(missedBytes, bytes), status4xx, status5xx };
}

/**
 * @param {Site} site
 * @param {SiteTraffic} traffic
 */
function certificate(site, { certificate_expires: expires, end }) {
  if (expires === null) return site.has_tls ? 'none has been issued yet' : 'none, so it is served over HTTP alone';
  const day = new Date(expires * 1000).toISOString().slice(0, 10);
  return expires < end ? `expired on ${day}` : `valid until ${day}, for ${some(Math.floor((expires - end) / 86400), 'more day')}`;
}

/**
 * @param {Survey} survey
 * @param {string} name
 * @param {SiteTraffic} traffic
 */
export function showSite(survey, name, traffic) {
  const site = survey.sites.find((site) => site.name === name);
  setText(find('#site-title'), site ? name : `The file has no site “${name}”`);
  find('#site-tail').dataset.site = name;
  const origins = survey.origins.filter((origin) => origin.site === name);
  const classes = [1, 2, 3, 4, 5].map((digit) => /** @type {const} */ ([digit, traffic.total[`status_${digit}xx`] ?? 0]));
  const facts = site && [
    ['Hosts', site.hosts.join(', ')],
    ...origins.map((it) => ['Origin', `${it.origin} is ${it.state === 'unknown' ? 'not in use yet' : it.state}: ${some(it.requests, 'request')}, ${some(it.failures, 'failure')}`]),
    ['Certificate', certificate(site, traffic)],
    ['Statuses', classes.filter(([, number]) => number > 0).map(([digit, number]) => `${digit}xx: ${count(number)}`).join(' · ') || 'no requests in this period'],
  ];
  const elements = terms(facts ?? []);
  keep(find('#site-facts'), [...elements.keys()], String, (index) => elements[index], (element, index) => setText(element, elements[index].textContent ?? ''));
  charts.show(toPeriod(traffic, ofSite));
  showBars('#reasons', traffic.reasons.map(({ message, requests }) => [message, requests]), '');
  for (const [list, urls] of Object.entries(traffic.urls)) showBars(`#site-${list}`, urls.map(({ url, requests }) => [url, requests]));
}
