// The lists: what needs attention, the hottest URLs, the origins and the nodes.

/** @import { Survey } from './api.js' */
/** @import { Rates } from './figures.js' */
import { count, find, html, keep, setText, size } from './dom.js';

const HOTTEST = 8;
const FIRST_NUMBER_COLUMN = 4;

/**
 * @param {Survey} survey
 * @param {Rates | undefined} all
 */
export function showTrouble({ nodes, origins }, all) {
  const remarks = [...nodes.flatMap((node) => node.remarks), ...origins.flatMap((origin) => origin.remark ?? [])];
  if (all && all.errors > all.clients / 100) remarks.unshift('More than one request in a hundred is failing.');
  find('#trouble').hidden = remarks.length === 0;
  keep(find('#trouble ul'), [...new Set(remarks)], String, (remark) => html('li', {}, remark), () => {});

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
  const top = [...merged].sort((a, b) => b[1] - a[1]).slice(0, HOTTEST);
  /** @param {[string, number]} entry */
  const make = ([url]) => html('li', {}, html('span', { class: 'url' }, url), html('span', { class: 'number' }));
  keep(find('#hottest'), top, ([url]) => url, make, (row, [, requests]) => {
    row.style.setProperty('--share', `${(requests / top[0][1]) * 100}%`);
    setText(find('.number', row), count(Math.ceil(requests)));
  });
}

/** @param {number} seconds */
function uptime(seconds) {
  const [unit, name] = /** @type {[number, string][]} */ ([[86400, 'd'], [3600, 'h'], [60, 'min']]).find(([unit]) => seconds >= 2 * unit) ?? [1, 's'];
  return `${Math.floor(seconds / unit)} ${name}`;
}

/**
 * @param {Survey} survey
 * @param {Map<string, Rates>} rates
 */
export function showNodes({ nodes }, rates) {
  keep(find('#nodes'), nodes, (node) => node.name, () => html('tr'), (row, node) => {
    const [cache, rate] = [node.cache, rates.get(node.name)];
    const cells = [
      node.name,
      node.state,
      node.answered_by ? `${node.ip}, on ${node.answered_by}` : node.ip,
      node.buddy,
      rate && count(cache ? rate.requests : rate.mapped),
      cache && rate && `${size(rate.bytes)}/s`,
      cache && count(node.connections ?? 0),
      cache && count(cache.objects),
      cache && size(cache.memory_bytes),
      cache && size(cache.disk_bytes),
      node.uptime_seconds === undefined ? null : uptime(node.uptime_seconds),
    ];
    fillRow(row, node.state, cells);
  });
}

/** @param {Survey} survey */
export function showOrigins({ origins }) {
  keep(find('#origins'), origins, ({ site, origin }) => `${site} ${origin}`, () => html('tr'), (row, it) => {
    fillRow(row, it.state, [it.origin, it.state, it.site, it.down_on.join(', ') || null, count(it.requests), count(it.failures)]);
  });
}

/**
 * @param {HTMLElement} row
 * @param {string} state
 * @param {(string | null | undefined)[]} cells The second is the state.
 */
function fillRow(row, state, cells) {
  /** @param {number} column */
  const make = (column) => html('td', { class: column >= FIRST_NUMBER_COLUMN ? 'number' : column === 1 ? 'state' : '' });
  row.className = state;
  keep(row, [...cells.keys()], String, make, (cell, column) => setText(cell, cells[column] ?? '–'));
}
