// The box that does what `ringcdn explain` does.

/** @import { Trace } from './trace.js' */
import { send } from './api.js';
import { field, find, html, terms } from './dom.js';
import { ruleInWords } from './trace.js';

/**
 * @typedef {{ site: string, rule: Trace['rule'], settings: string[], key: string, status: number, cached: boolean, verdict: string,
 *   header: string | null, advice: string, notes: string[], tiers: { node: string, region: string, result: string }[] }} Explanation
 */

/** @param {Explanation} it */
function describe(it) {
  const facts = [
    ...(it.header ? [['Decided by', it.header]] : []),
    ['Site', it.site],
    ['Rule', ruleInWords(it.rule)],
    ['Settings', it.settings.join(', ')],
    ['Key', it.key],
    ['Status', String(it.status)],
    ...it.tiers.map(({ node, region, result }) => [`In ${region}`, `${node} ${result}`]),
  ];
  return [html('p', { class: `verdict ${it.cached ? 'up' : 'warning'}` }, it.verdict), html('p', {}, [it.advice, ...it.notes].join(' ')), html('dl', {}, ...terms(facts))];
}

find('#explain').addEventListener('submit', async (event) => {
  event.preventDefault();
  const result = find('#explain-result');
  result.replaceChildren(html('p', { class: 'quiet' }, 'Asking…'));
  // It has no time limit, since a slow origin may be the answer.
  const asked = send('GET', 'explain', { url: field('#explain-url').value.trim(), header: field('#explain-header').value }, null);
  result.replaceChildren(...(await asked.then((response) => response.json()).then(describe, (error) => [html('p', { class: 'bad' }, error.message)])));
});
