// The lists of the first screen: what needs attention, the hottest URLs and the origins.

/** @import { Survey } from './api.js' */
import { count, fillRow, find, html, keep, makeRow, setText, showBars } from './dom.js';

const HOTTEST = 8;
const MOST_REMARKS = 8;
const MOST_ORIGINS = 10;

/** @param {Survey} survey */
export function showTrouble({ nodes, origins, sites }) {
  const siteOf = new Map(sites.map(({ remark, name }) => [remark, name]));
  const remarks = [...new Set([...sites.flatMap((site) => site.remark ?? []), ...nodes.flatMap((node) => node.remarks), ...origins.flatMap((origin) => origin.remark ?? [])])];
  const more = remarks.length - MOST_REMARKS;
  /** @param {string} remark */
  const make = (remark) => {
    const site = siteOf.get(remark);
    return html('li', {}, remark, ...(site ? [' ', html('a', { href: `#site/${site}` }, 'See the site')] : []));
  };
  find('#trouble').hidden = remarks.length === 0;
  keep(find('#trouble ul'), more > 1 ? [...remarks.slice(0, MOST_REMARKS), `ringcdn status shows ${count(more)} more.`] : remarks, String, make, () => {});

  const up = nodes.filter((node) => node.state === 'up').length;
  const health = find('#health');
  setText(health, `${up} of ${nodes.length} nodes up`);
  health.className = `pill ${nodes.some((node) => node.state === 'down') ? 'down' : remarks.length > 0 ? 'warning' : 'up'}`;
}

/** @param {Survey} survey */
export function showHottest({ nodes }) {
  /** @type {Map<string, number>} */
  const merged = new Map();
  for (const { url, requests } of nodes.flatMap((node) => node.cache?.hottest ?? [])) merged.set(url, (merged.get(url) ?? 0) + requests);
  showBars('#hottest', [...merged].sort((a, b) => b[1] - a[1]).slice(0, HOTTEST));
}

/** @param {Survey} survey */
export function showOrigins({ origins }) {
  const more = origins.length - MOST_ORIGINS;
  const ranked = more > 0 ? origins.toSorted((a, b) => b.down_on.length - a.down_on.length || b.requests - a.requests) : origins;
  keep(find('#origins'), ranked.slice(0, MOST_ORIGINS), ({ site, origin }) => `${site} ${origin}`, () => makeRow('#origins'), (row, it) => {
    row.className = it.state;
    fillRow(row, [it.origin, it.state, it.site, it.down_on.join(', ') || null, count(it.requests), count(it.failures)]);
  });
  setText(find('#more-origins'), more > 0 ? `These are the busiest, and any that are down. The other ${count(more)} are under Sites.` : '');
}
