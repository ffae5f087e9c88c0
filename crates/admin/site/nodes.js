// The table of the nodes, with their drain buttons.

/** The API's address for a node whose host does not resolve. */
const UNRESOLVED = '255.255.255.255';

/** @import { NodeStatus, Survey } from './api.js' */
/** @import { Rates } from './figures.js' */
import { call } from './api.js';
import { count, duration, fillRow, find, html, keep, makeRow, setText, size } from './dom.js';

/**
 * @param {HTMLElement} button
 * @param {string} node
 */
async function drain(button, node) {
  if (button.ariaDisabled === 'true') return;
  const isUndo = button.dataset.undo === 'true';
  button.ariaDisabled = 'true';
  const done = () => (isUndo ? `${node} is back in DNS and on the ring.` : `${node} is out of DNS and off the ring. Its transfers go on.`);
  const said = await call(isUndo ? 'DELETE' : 'POST', 'cluster/drain', { node }).then(done, (error) => `That failed: ${error.message}`);
  setText(find('#drain-result'), said);
  button.ariaDisabled = null;
}

/** @param {NodeStatus} node */
function make({ name }) {
  const row = makeRow('#nodes');
  const button = html('button', { class: 'small', type: 'button' });
  button.addEventListener('click', () => drain(button, name));
  row.lastElementChild?.replaceWith(html('td', {}, button));
  return row;
}

/**
 * @param {HTMLElement} cell
 * @param {number | undefined} used
 * @param {number | undefined} limit
 */
function showUse(cell, used, limit) {
  cell.classList.toggle('meter', Boolean(limit));
  if (limit) cell.style.setProperty('--share', `${((used ?? 0) / limit) * 100}%`);
}

/**
 * @param {number} used
 * @param {number | undefined} limit
 */
const ofLimit = (used, limit) => (limit === 0 ? 'off' : limit ? `${size(used)} of ${size(limit)}` : size(used));

/**
 * @param {Survey} survey
 * @param {Map<string, Rates>} rates
 * @param {boolean} mayDrain
 */
export function showNodes({ nodes }, rates, mayDrain) {
  keep(find('#nodes'), nodes, (node) => node.name, make, (row, node) => {
    const [cache, rate] = [node.cache, rates.get(node.name)];
    const runs = node.uptime_seconds !== undefined;
    row.className = node.state;
    fillRow(row, [
      node.name,
      node.state,
      node.answered_by ? `${node.ip}, on ${node.answered_by}` : node.ip.replace(UNRESOLVED, '–'),
      node.buddy,
      rate && count(cache ? rate.requests : rate.mapped),
      cache && rate && `${size(rate.bytes)}/s`,
      cache && count(node.connections ?? 0),
      cache && count(cache.objects),
      cache && ofLimit(cache.memory_bytes, node.memory_limit),
      cache && ofLimit(cache.disk_bytes, node.disk_limit),
      runs ? duration(node.uptime_seconds ?? 0) : null,
      node.source?.version ? `version ${node.source.version}` : runs ? 'own' : null,
    ]);
    showUse(find('[data-label="Memory"]', row), cache?.memory_bytes, node.memory_limit);
    showUse(find('[data-label="Disk"]', row), cache?.disk_bytes, node.disk_limit);

    const button = find('button', row);
    const label = node.state === 'drained' ? 'Bring back' : 'Drain';
    button.hidden = !mayDrain || !cache;
    button.dataset.undo = String(node.state === 'drained');
    button.ariaLabel = `${label} ${node.name}`;
    setText(button, label);
  });
}
