// Wires the page's controls to the player, and shows where each segment came from.

import { Player, pause } from './player.js';

/** @typedef {{ edges: { name: string, nodes: string[] }[], core: string[] }} Regions */

const MOST_ROWS = 60;

/**
 * @template {HTMLElement} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
function element(id, type) {
  const found = document.getElementById(id);
  if (!(found instanceof type)) throw new Error(`the page has no #${id}`);
  return found;
}

const stream = element('stream', HTMLSelectElement);
const region = element('region', HTMLSelectElement);
const link = element('link', HTMLSelectElement);
const state = element('state', HTMLElement);
const segments = element('segments', HTMLTableSectionElement);

/** @type {Regions} */
const regions = await (await fetch('/regions.json')).json();
// Behind a container's published port or a load balancer, the nodes' own addresses may be out of reach.
if (!regions.edges.some(({ nodes }) => nodes.includes(location.origin))) {
  regions.edges.unshift({ name: 'this address', nodes: [location.origin] });
}
for (const { name, nodes } of regions.edges) {
  region.add(new Option(name, name, false, nodes.includes(location.origin)));
}

/**
 * Fetches from the chosen region as a client there would: from one node, or the next if that is down.
 * @param {string} path
 * @param {number} pick chooses the node, from 0 to 1
 * @param {AbortSignal} signal
 * @returns {Promise<import('./player.js').Fetched>}
 */
async function get(path, pick, signal) {
  const { nodes } = regions.edges[region.selectedIndex];
  for (let tried = 1; ; tried++) {
    const began = performance.now();
    try {
      const node = nodes[(Math.floor(pick * nodes.length) + tried) % nodes.length];
      const response = await fetch(node + path, { cache: 'no-store', signal });
      if (!response.ok) throw new Error(`${path} gave ${response.status}`);
      const bytes = await response.arrayBuffer();
      const onTheLink = (bytes.byteLength * 8000) / Number(link.value);
      if (onTheLink > 0) await pause(onTheLink);
      return { bytes, cacheStatus: response.headers.get('cache-status') ?? '', milliseconds: performance.now() - began };
    } catch (error) {
      if (signal.aborted || tried === nodes.length) throw error;
    }
  }
}

/**
 * Cache-Status lists the nodes that a request touched, the one nearest the origin first.
 * @param {string} cacheStatus
 * @returns {{ entry: string, tier: string, where: string }}
 */
function explain(cacheStatus) {
  const members = cacheStatus.split(',').map((member) => member.split(';').map((part) => part.trim()));
  const entry = members[members.length - 1][0];
  const [name] = members.find((member) => member.includes('hit')) ?? [];
  if (name === undefined) return { entry, tier: 'origin', where: 'origin' };
  const tier = regions.core.includes(name) ? 'core' : 'edge';
  return { entry, tier, where: `${tier} (${name})` };
}

/** @param {import('./player.js').Segment} segment */
function show({ number, rendition, fetched, throughput }) {
  const { entry, tier, where } = explain(fetched.cacheStatus);
  const row = segments.insertRow(0);
  row.title = fetched.cacheStatus;
  const cells = [[String(number), ''], [rendition, ''], [entry, ''], [where, tier], [`${fetched.milliseconds.toFixed(0)} ms`, 'number']];
  for (const [textContent, className] of cells) Object.assign(row.insertCell(), { textContent, className });
  if (segments.rows.length > MOST_ROWS) segments.deleteRow(-1);
  state.textContent = `Fetching ${rendition}, at a measured ${(throughput / 1e6).toFixed(2)} Mbit/s.`;
}

let playing = new AbortController();

function start() {
  playing.abort();
  playing = new AbortController();
  const { signal } = playing;
  const pick = Math.random();
  const player = new Player(element('player', HTMLVideoElement), (path) => get(path, pick, signal), show, signal);
  player.play(`/video/${stream.value}/master.m3u8`).catch((/** @type {unknown} */ error) => {
    if (!signal.aborted) state.textContent = `The stream has stopped: ${String(error)}`;
  });
}

stream.addEventListener('change', start);
element('choices', HTMLFormElement).addEventListener('submit', (event) => {
  event.preventDefault();
  start();
});
start();

const download = `${location.origin}/download/big.bin`;
element('commands', HTMLElement).textContent = `curl -O ${download}\ncurl -s ${download}.sha256 | sha256sum -c`;
const checksum = await fetch(`${download}.sha256`);
element('checksum', HTMLElement).textContent = checksum.ok ? (await checksum.text()).split(' ')[0] : 'not available';
