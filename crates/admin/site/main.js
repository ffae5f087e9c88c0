// Asks for the cluster's state every second, and shows it.

/** @import { Survey, Up } from './api.js' */
/** @import { Moment } from './figures.js' */
import { Refused, adoptToken, call, hasToken, setToken } from './api.js';
import { showConfig } from './config.js';
import { showControls } from './controls.js';
import { field, find, html, setText } from './dom.js';
import './explain.js';
import { between } from './figures.js';
import { LONGEST_SECONDS, fetchTraffic, showHistory, showLive } from './history.js';
import { showMapping } from './mapping.js';
import { showNodes } from './nodes.js';
import './purge.js';
import { showSite } from './site.js';
import { showSites } from './sites.js';
import { showHottest, showOrigins, showTrouble } from './tables.js';
import { stopWatching } from './tail.js';
import { showTopology } from './topology.js';
import './trace.js';

const VIEWS = ['overview', 'sites', 'site', 'requests', 'config'];
/** What a view needs besides the survey is asked for this often. */
const DETAILS_INTERVAL_MS = 3000;
const THEMES = ['auto', 'light', 'dark'];
const OTHERS_OFFERED = 4;

/** @type {Survey | null} */
let last = null;
/** @type {Up | null} Forgotten when the token or the node may have changed. */
let up = null;
/** @type {Moment[]} */
let history = [];
let isLocked = false;
let range = sessionStorage.getItem('range') ?? 'hour';
/** What was last asked for besides the survey, and when that is due again. */
let details = { of: '', dueAt: 0 };

/** The view that the address names, as in `#site/shop`, and its subject. */
function place() {
  const [view, subject = ''] = location.hash.slice(1).split('/');
  return { view: VIEWS.includes(view) ? view : 'overview', subject };
}

/** Only the first screen has live figures. */
const period = () => (range === 'live' && place().view !== 'overview' ? 'hour' : range);

/** @param {Survey} survey */
async function showDetails(survey) {
  const { view, subject } = place();
  const wanted = `${view} ${subject} ${period()}`;
  if (wanted === details.of && performance.now() < details.dueAt) return;
  const asked = (details = { of: wanted, dueAt: Infinity });
  const began = performance.now();
  /**
   * An answer for a view that has been left is not shown.
   * @param {Promise<any>} asking
   * @param {(answer: any) => void} draw
   */
  const show = (asking, draw) => asking.then((answer) => details === asked && draw(answer), (error) => setText(find('#missing'), error.message));
  if (view === 'overview' && period() !== 'live') await show(fetchTraffic({ range: period() }), showHistory);
  if (view === 'sites') await show(fetchTraffic({ range: period(), by: 'site' }), (traffic) => showSites(survey, traffic));
  if (view === 'site') await show(fetchTraffic({ range: period(), site: subject }), (traffic) => showSite(survey, subject, traffic));
  if (view === 'config') await show(call('GET', 'config'), (config) => showConfig(survey, up?.node ?? '', config));
  // A large cluster is asked less often.
  asked.dueAt = performance.now() + Math.max(DETAILS_INTERVAL_MS, 5 * (performance.now() - began));
}

function showView() {
  const { view } = place();
  for (const name of VIEWS) find(`#view-${name}`).hidden = name !== view;
  for (const link of document.querySelectorAll('nav a')) link.ariaCurrent = link.getAttribute('href') === `#${view === 'site' ? 'sites' : view}` ? 'page' : null;
  for (const button of document.querySelectorAll('#ranges button')) button.ariaPressed = String(button.getAttribute('data-range') === period());
  find('#period').hidden = view === 'requests' || view === 'config';
  find('[data-range="live"]').hidden = view !== 'overview';
  if (view !== 'requests') stopWatching();
  if (!last) return;
  showDetails(last);
  if (view !== 'overview') return;
  const rates = history.at(-1)?.nodes ?? new Map();
  if (range === 'live') showLive(history);
  showTopology(last, rates);
  showHottest(last);
  showMapping(last);
  showOrigins(last);
  showNodes(last, rates, up?.may_change ?? false);
}

/** @param {Survey} survey */
function show(survey) {
  if (last && survey.time > last.time) {
    history = [...history.filter((moment) => survey.time - moment.time <= LONGEST_SECONDS), between(last, survey)];
  }
  last = survey;
  find('main').hidden = find('nav').hidden = false;
  const name = survey.cluster === 'ringcdn' ? '' : survey.cluster;
  document.title = name ? `${name} · ringcdn` : 'ringcdn';
  setText(find('#cluster'), name);
  setText(find('#footer'), `As seen from ${up?.node}, ringcdn ${survey.nodes.find((node) => node.name === up?.node)?.version ?? ''}`);
  field('#trace-url').placeholder = field('#explain-url').placeholder = `http://${survey.sites[0].hosts[0].replace('*', 'www')}/`;
  showTrouble(survey);
  showView();
}

/** @param {unknown} error */
function showFailure(error) {
  const own = up?.node;
  up = null;
  const lacksRight = error instanceof Refused && error.status === 403 && error.word === 'not-allowed';
  isLocked = lacksRight || (error instanceof Refused && error.status === 401);
  find('#health').className = `pill ${isLocked ? '' : 'down'}`;
  setText(find('#health'), isLocked ? 'Signed out' : 'No answer');
  if (isLocked) {
    find('main').hidden = find('nav').hidden = true;
    find('#sign-in').hidden = false;
    setText(find('#sign-in-error'), lacksRight ? 'That token may not read.' : hasToken() ? 'That is not the token.' : '');
    field('#token').select();
    return;
  }
  if (error instanceof Refused) setText(find('#outage'), error.message);
  // Made once, so that a link keeps the focus.
  else if (!find('#outage a') || own) {
    const others = (last?.nodes ?? []).filter((node) => node.state === 'up' && node.name !== own).slice(0, OTHERS_OFFERED);
    const links = others.flatMap((node) => [' ', html('a', { href: `${location.protocol}//${node.admin}/` }, node.name)]);
    const offer = others.length > 0 ? ' The figures below are its last. The same page is on' : '';
    find('#outage').replaceChildren(`${own ?? 'This node'} does not answer.${offer}`, ...links);
  }
}

async function refresh() {
  const asking = async () => {
    if (!up) showControls((up = await call('GET', 'up')));
    return call('GET', 'cluster', { brief: '' });
  };
  /** @type {Survey | void} */
  const survey = await asking().catch(showFailure);
  find('#outage').hidden = Boolean(survey) || isLocked;
  find('main').classList.toggle('stale', !survey);
  if (survey) {
    isLocked = false;
    find('#sign-in').hidden = true;
    show(survey);
  }
}

/** @param {string} theme */
function setTheme(theme) {
  localStorage.setItem('theme', theme);
  document.documentElement.dataset.theme = theme;
  setText(find('#theme'), `Theme: ${theme}`);
}

find('#theme').addEventListener('click', () => setTheme(THEMES[(THEMES.indexOf(localStorage.getItem('theme') ?? 'auto') + 1) % THEMES.length]));
find('#sign-in').addEventListener('submit', (event) => {
  event.preventDefault();
  setToken(field('#token').value.trim());
  refresh();
});
addEventListener('hashchange', () => {
  if (adoptToken()) [up, isLocked] = [null, false];
  showView();
});
find('#ranges').addEventListener('click', ({ target }) => {
  range = /** @type {HTMLElement} */ (target).dataset.range ?? range;
  sessionStorage.setItem('range', range);
  showView();
});

setTheme(localStorage.getItem('theme') ?? 'auto');
adoptToken();
for (;;) {
  const began = performance.now();
  if (!isLocked && !(document.hidden && last)) await refresh();
  // A large cluster is asked less often.
  const took = performance.now() - began;
  await new Promise((resolve) => setTimeout(resolve, Math.max(1000 - took, Math.min(2 * took, 4000))));
}
