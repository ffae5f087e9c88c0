// The buttons that give orders to `ringcdn up`.

/** @import { NodeStatus, Up } from './api.js' */
import { call } from './api.js';
import { count, field, find, html, setText, some } from './dom.js';

/** @type {Up} */
let up = { node: '', run_by_up: false, may_order: false, may_change: false };

/** @param {string} text */
const say = (text) => setText(find('#outcome'), text);

/**
 * A disabled button would lose the focus, so it is only marked as such.
 * @param {HTMLElement} button
 * @param {string} meanwhile
 * @param {() => Promise<string>} work Gives what to say afterwards.
 */
async function press(button, meanwhile, work) {
  if (button.ariaDisabled === 'true') return;
  button.ariaDisabled = 'true';
  say(meanwhile);
  say(await work().catch((error) => `That failed: ${error.message}`));
  button.ariaDisabled = null;
}

/** @param {string} name */
export function makeButton(name) {
  const button = html('button', { class: 'small', type: 'button' });
  button.addEventListener('click', () => {
    const [order, doing, done] = button.dataset.order === 'kill' ? ['kill', 'Killing', 'has been killed'] : ['revive', 'Starting', 'runs again'];
    press(button, `${doing} ${name}…`, () => call('POST', `up/${order}`, { node: name }).then(() => `${name} ${done}.`));
  });
  return button;
}

/**
 * @param {HTMLElement} button
 * @param {NodeStatus} node
 */
export function updateButton(button, { name, state }) {
  const label = state === 'down' ? 'Revive' : 'Kill';
  // Killing the node that serves this page would end the page.
  button.hidden = !up.may_order || name === up.node;
  button.dataset.order = label.toLowerCase();
  button.ariaLabel = `${label} ${name}`;
  setText(button, label);
}

/** @param {Up} news */
export function showControls(news) {
  up = news;
  find('#crowd').hidden = !up.may_order;
  if (up.run_by_up && !up.may_order) say('To start a crowd or kill a node from here, open the link that ringcdn up has printed.');
  else say('');
}

find('#crowd').addEventListener('submit', (event) => {
  event.preventDefault();
  find('[data-range="live"]').click();
  press(find('#crowd button'), 'The crowd is running…', async () => {
    const run = await call('POST', 'up/crowd', { scenario: field('#scenario').value, url: field('#crowd-url').value.trim() });
    const stalls = run.video ? `, ${some(run.video.stalls, 'stall')}` : '';
    const p99 = run.latency_ms ? ` and a p99 of ${count(run.latency_ms.p99)} ms` : '';
    const result = `${some(run.errors, 'error')}${stalls}${p99}`;
    return `${some(run.clients, 'client')} made ${some(run.requests, 'request')}, with ${result}. The origin got ${some(run.origin.requests, 'request')}.`;
  });
});
