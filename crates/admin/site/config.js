// The file in force, and the history of `ringcdn apply`.

/** @import { Source, Survey } from './api.js' */
import { find, html, keep, setText, some } from './dom.js';

/**
 * @typedef {{ version: number, id: string, time: number, from: string, file: string, rollback_to: number | null,
 *   changes: string[], state: string }} Version
 * @typedef {{ text: string, source: Source, history: Version[] }} Config
 */

/** @type {Record<string, string>} */
const TONES = { current: 'up', lost: 'warning' };

/** @param {Version} it */
function make(it) {
  const when = `${new Date(it.time).toISOString().slice(0, 19).replace('T', ' ')} UTC`;
  const what = it.rollback_to === null ? it.file : `a rollback to version ${it.rollback_to}`;
  const about = html('div', { class: 'quiet' }, `${when} · ${it.from} · ${what} · ${it.id}`);
  return html('li', {}, html('b', {}, `Version ${it.version}`), html('span'), about, html('pre', {}, it.changes.join('\n')));
}

/**
 * @param {Survey} survey
 * @param {string} node The one that serves this page.
 * @param {Config} config
 */
export function showConfig({ nodes }, node, { text, source, history }) {
  const others = nodes.filter((it) => it.pid && (it.source?.version ?? null) !== source.version);
  const differing = others.length > 0 ? ` Another file is in force on ${some(others.length, 'node')}.` : '';
  const origin = source.version === null ? 'its own file' : `version ${source.version}`;
  setText(find('#file-source'), `${node} runs ${origin}. Secrets and comments are left out here.${differing}`);
  setText(find('#file-text'), text);
  keep(find('#versions'), history, (it) => it.id, make, (row, { state }) => {
    find('span', row).className = `pill ${TONES[state] ?? ''}`;
    setText(find('span', row), state);
  });
}
