// The box that does what `ringcdn locate` does.

import { call } from './api.js';
import { count, field, find, html, terms } from './dom.js';

/**
 * @typedef {{ site: string, key: string, rule: { line: number, paths: string[], hosts: string[] } | null, settings: string[],
 *   region: string, reason: string, owner: string, buddy: string | null,
 *   parents: { region: string, owner: string }[], origins: string[], route: string, ranking: Ranked[] }} Trace
 * @typedef {{ region: string, distance_km: number | null, round_trip_ms: number | null, passed_over: string | null }} Ranked
 */

/** @param {Trace['rule']} rule */
export const ruleInWords = (rule) => (rule ? `${[...rule.hosts, ...rule.paths].join(', ')} (line ${rule.line})` : "the site's own settings");

/** @param {Ranked} ranked */
function withFigure({ region, distance_km: km, round_trip_ms: millis, passed_over: why }) {
  const figure = why ?? (millis === null ? km && `${count(km)} km` : `${count(millis)} ms`);
  return figure ? `${region} (${figure})` : region;
}

/** @param {Trace} trace */
function describe(trace) {
  /** @type {(tone: string, role: string, name: string) => HTMLElement} */
  const hop = (tone, role, name) => html('li', { class: tone }, html('span', {}, role), html('b', {}, name));
  const upstream = [
    hop('edge', 'owner', trace.owner),
    ...trace.parents.map(({ region, owner }) => hop('core', `owner in ${region}`, owner)),
    hop('origin', 'origin of', trace.site),
  ];
  const hops = [hop('edge', 'region', trace.region), ...(trace.origins.length > 0 ? upstream : [])];
  const facts = [
    ['Region', trace.reason],
    ['Ranking', trace.ranking.map(withFigure).join(', ')],
    ['Buddy', trace.buddy ?? 'none'],
    ['Rule', ruleInWords(trace.rule)],
    ['Route', trace.route],
    ['Settings', trace.settings.join(', ')],
    ['Key', trace.key],
    ['Origin', trace.origins.join(', ') || 'none is asked'],
  ];
  return [html('ol', { class: 'hops' }, ...hops), html('dl', {}, ...terms(facts))];
}

find('#trace').addEventListener('submit', async (event) => {
  event.preventDefault();
  const asked = call('GET', 'locate', { url: field('#trace-url').value, client: field('#trace-client').value });
  find('#trace-result').replaceChildren(...(await asked.then(describe, (error) => [html('p', { class: 'bad' }, error.message)])));
});
