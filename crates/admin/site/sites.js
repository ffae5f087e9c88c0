// The list of the sites: those in trouble first, and then the busiest.

/** @import { Site, Survey } from './api.js' */
/** @import { Counts } from './history.js' */
import { count, field, fillRow, find, html, keep, makeRow, percent, setText, size } from './dom.js';
import { ofSite } from './site.js';

const MOST_SITES = 50;

/** @type {Survey | null} */
let survey = null;
/** @type {Map<string, Counts>} */
let totals = new Map();

/** @param {Site} site */
function make({ name }) {
  const row = makeRow('#sites');
  row.children[0].append(html('a', { href: `#site/${name}` }, name));
  row.children[2].classList.add('hosts');
  return row;
}

function draw() {
  if (!survey) return;
  const withoutOrigin = new Set(survey.origins.filter(({ state }) => state === 'down').map(({ site }) => site));
  /** @param {Site} site */
  const trouble = ({ name, remark }) => (remark ? 'failing' : withoutOrigin.has(name) ? 'origin down' : '');
  /** @param {Site} site */
  const requests = ({ name }) => totals.get(name)?.requests ?? 0;
  const wanted = field('#site-search').value.trim().toLowerCase();
  const found = survey.sites.filter(({ name, hosts }) => [name, ...hosts].some((text) => text.toLowerCase().includes(wanted)));
  found.sort((a, b) => Number(Boolean(trouble(b))) - Number(Boolean(trouble(a))) || requests(b) - requests(a));
  keep(find('#sites'), found.slice(0, MOST_SITES), (site) => site.name, make, (row, site) => {
    const it = ofSite(totals.get(site.name) ?? {});
    const [byRequests, byBytes] = [it.hitRatio, it.byteHitRatio].map((ratio) => (ratio === null ? null : percent(ratio)));
    row.className = trouble(site) ? 'down' : 'up';
    fillRow(row, [trouble(site) || 'ok', site.hosts.join(', '), count(it.requests), size(it.bytes), byRequests, byBytes, count(it.status4xx), count(it.status5xx)], 1);
  });
  const more = found.length - MOST_SITES;
  setText(find('#more-sites'), found.length === 0 ? 'No site has that in its name or its hosts.' : more > 0 ? `Search to find the other ${count(more)}.` : '');
}

/**
 * @param {Survey} news
 * @param {{ sites: Record<string, Counts> }} traffic
 */
export function showSites(news, traffic) {
  survey = news;
  totals = new Map(Object.entries(traffic.sites));
  draw();
}

find('#site-search').addEventListener('input', draw);
