// Asks for the cluster's state every second, and shows it.

/** @import { Survey, Up } from './api.js' */
/** @import { Moment } from './figures.js' */
import { Refused, adoptToken, call, hasToken, setToken } from './api.js';
import { LONGEST_SECONDS, showCharts } from './charts.js';
import { showControls } from './controls.js';
import { field, find, html, setText } from './dom.js';
import { between } from './figures.js';
import { showMapping } from './mapping.js';
import './purge.js';
import { showHottest, showNodes, showOrigins, showTrouble } from './tables.js';
import { showTopology } from './topology.js';
import './trace.js';

const THEMES = ['auto', 'light', 'dark'];
const OTHERS_OFFERED = 4;

/** @type {Survey | null} */
let last = null;
/** @type {Up | null} Forgotten when the token or the node may have changed. */
let up = null;
/** @type {Moment[]} */
let history = [];
let isLocked = false;

/** @param {Survey} survey */
function show(survey) {
  if (last && survey.time > last.time) {
    history = [...history.filter((moment) => survey.time - moment.time <= LONGEST_SECONDS), between(last, survey)];
  }
  last = survey;
  const moment = history.at(-1);
  const rates = moment?.nodes ?? new Map();
  find('main').hidden = false;
  document.title = `${survey.cluster} · ringcdn`;
  setText(find('#cluster'), survey.cluster);
  setText(find('#footer'), `As seen from ${up?.node}, ringcdn ${survey.nodes.find((node) => node.name === up?.node)?.version ?? ''}`);
  field('#trace-url').placeholder = `http://${survey.sites[0].hosts[0].replace('*', 'www')}/`;
  showTrouble(survey, moment?.all);
  showCharts(history);
  showTopology(survey, rates);
  showHottest(survey);
  showMapping(survey);
  showOrigins(survey);
  showNodes(survey, rates);
}

/** @param {unknown} error */
function showFailure(error) {
  const own = up?.node;
  up = null;
  isLocked = error instanceof Refused && error.status === 401;
  find('#health').className = `pill ${isLocked ? '' : 'down'}`;
  setText(find('#health'), isLocked ? 'Signed out' : 'No answer');
  if (isLocked) {
    find('main').hidden = true;
    find('#sign-in').hidden = false;
    setText(find('#sign-in-error'), hasToken() ? 'That is not the token.' : '');
    field('#token').select();
    return;
  }
  if (error instanceof Refused) setText(find('#outage'), error.message);
  // Made once, so that a link keeps the focus.
  else if (!find('#outage a') || own) {
    const others = (last?.nodes ?? []).filter((node) => node.state === 'up' && node.name !== own).slice(0, OTHERS_OFFERED);
    const links = others.flatMap((node) => [' ', html('a', { href: `http://${node.admin}/` }, node.name)]);
    const offer = others.length > 0 ? ' The figures below are its last. The same page is on' : '';
    find('#outage').replaceChildren(`${own ?? 'This node'} does not answer.${offer}`, ...links);
  }
}

async function refresh() {
  const asking = async () => {
    if (!up) showControls((up = await call('GET', 'up')));
    return call('GET', 'cluster');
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
  adoptToken();
  [up, isLocked] = [null, false];
});

setTheme(localStorage.getItem('theme') ?? 'auto');
adoptToken();
for (;;) {
  const second = new Promise((resolve) => setTimeout(resolve, 1000));
  if (!isLocked) await refresh();
  await second;
}
