// The box that does what `ringcdn tail` does. It watches only while it is on screen.

import { send } from './api.js';
import { count, field, fillRow, find, makeRow, setText, size, some, time } from './dom.js';

const MOST_LINES = 100;
const DRAW_INTERVAL_MS = 250;

/**
 * @typedef {{ event: string, node: string, lines: number, time: string, status: number, method: string, host: string, url: string,
 *   client: string, bytes: number, seconds: number, cache_status: string }} Line
 */

/** @type {AbortController | null} */
let watching = null;

/** @param {Line} line */
function toRow(line) {
  const row = makeRow('#tail-lines');
  row.className = line.status >= 500 ? 'down' : line.status >= 400 ? 'warning' : 'up';
  row.children[1].className = 'state';
  row.children[2].className = 'url';
  const request = `${line.method} ${line.host}${line.url}`;
  fillRow(row, [line.time.slice(11, 23), String(line.status), request, line.node, line.client, size(line.bytes), time(line.seconds), line.cache_status]);
  return row;
}

/** @param {AbortSignal} signal */
async function watch(signal) {
  const filter = Object.fromEntries(['site', 'status', 'path'].map((name) => [name, field(`#tail-${name}`).value.trim()]));
  const reader = (await send('GET', 'tail', filter, signal)).body?.pipeThrough(new TextDecoderStream()).getReader();
  const body = find('#tail-lines');
  const nodes = new Set();
  let [unfinished, seen, dropped] = ['', 0, 0];
  body.replaceChildren();
  find('#tail-table').hidden = false;
  for (let piece = await reader?.read(); piece && !piece.done; piece = await reader?.read()) {
    const texts = (unfinished + piece.value).split('\n');
    unfinished = texts.pop() ?? '';
    /** @type {Line[]} */
    const lines = texts.filter(Boolean).map((text) => JSON.parse(text));
    for (const line of lines) {
      if (line.event === 'watching') nodes.add(line.node);
      if (line.event === 'unreachable') nodes.delete(line.node);
      if (line.event === 'dropped') dropped += line.lines;
    }
    const requests = lines.filter((line) => line.event === 'request');
    seen += requests.length;
    body.prepend(...requests.slice(-MOST_LINES).reverse().map(toRow));
    while (body.children.length > MOST_LINES) body.lastElementChild?.remove();
    const lost = dropped > 0 ? `, and ${count(dropped)} more that came too fast` : '';
    setText(find('#tail-state'), `Watching ${some(nodes.size, 'node')}: ${some(seen, 'request')}${lost}.`);
    await new Promise((resolve) => setTimeout(resolve, DRAW_INTERVAL_MS));
  }
}

/** @param {string} why */
export function stopWatching(why = 'Stopped.') {
  if (!watching) return;
  watching.abort();
  watching = null;
  setText(find('#tail button'), 'Watch');
  setText(find('#tail-state'), why);
}

function startWatching() {
  stopWatching();
  const own = (watching = new AbortController());
  setText(find('#tail button'), 'Stop');
  watch(own.signal)
    .then(() => 'The node has ended the list.', (error) => `That failed: ${error.message}`)
    .then((why) => watching === own && stopWatching(why));
}

find('#tail').addEventListener('submit', (event) => {
  event.preventDefault();
  // Enter in a field applies the filter.
  if (watching && !(document.activeElement instanceof HTMLInputElement)) stopWatching();
  else startWatching();
});

find('#site-tail').addEventListener('click', () => {
  field('#tail-site').value = find('#site-tail').dataset.site ?? '';
  location.hash = '#requests';
  startWatching();
});
