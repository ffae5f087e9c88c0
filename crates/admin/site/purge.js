// The box that does what `ringcdn purge` does.

import { call } from './api.js';
import { field, find, setText } from './dom.js';

/** Typing it keeps a slip of the hand from emptying every cache. */
const SURE = 'everything';
/** @type {Record<string, string>} */
const LABELS = { url: 'URL', prefix: 'Start of the URLs', tag: 'Tag', all: `Type “${SURE}” to confirm` };

/**
 * @param {string} text
 * @param {string} tone
 */
function say(text, tone = '') {
  find('#purge-result').className = tone;
  setText(find('#purge-result'), text);
}

find('#purge-kind').addEventListener('change', () => setText(find('#purge-label'), LABELS[field('#purge-kind').value]));

find('#purge').addEventListener('submit', async (event) => {
  event.preventDefault();
  const [kind, subject, isSoft] = [field('#purge-kind').value, field('#purge-subject').value.trim(), field('#purge-soft').checked];
  if (kind === 'all' && subject.toLowerCase() !== SURE) return say(`${LABELS.all}.`, 'bad');
  say('Purging…', 'quiet');
  try {
    /** @type {{ confirmed: string[], down: string[], warnings?: string[] }} */
    const { confirmed, down, warnings = [] } = await call('POST', 'purge', { [kind]: kind === 'all' ? 'true' : subject, soft: String(isSoft) });
    const later = down.length > 0 ? ` Down, and will apply it when back: ${down.join(', ')}.` : '';
    const more = warnings.map((warning) => ` ${warning}`).join('');
    say(`${isSoft ? 'Softly purged' : 'Purged'} ${subject} on ${confirmed.length} node${confirmed.length === 1 ? '' : 's'}.${later}${more}`);
  } catch (error) {
    say(`That failed: ${/** @type {Error} */ (error).message}`, 'bad');
  }
});
