// Making and updating elements. Text only ever goes in as text.

/** @typedef {Record<string, string | number>} Attributes */

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes
 * @param {(Node | string)[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/**
 * @param {string} tag
 * @param {Attributes} attributes
 * @param {(Node | string)[]} children
 */
export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

/**
 * @param {string} tag
 * @param {Attributes} attributes
 * @param {(Node | string)[]} children
 */
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

/**
 * @param {string} selector
 * @param {ParentNode} within
 */
export const find = (selector, within = document) => /** @type {HTMLElement} */ (within.querySelector(selector));

/** @param {string} selector */
export const field = (selector) => /** @type {HTMLInputElement} */ (find(selector));

/**
 * Leaves an unchanged text alone, so that a selection stays and a screen reader does not repeat it.
 * @param {Element} element
 * @param {string} text
 */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/**
 * Gives `parent` a child for each item. A child lives as long as its key, and so keeps the focus.
 * @template T
 * @param {Element} parent
 * @param {T[]} items
 * @param {(item: T) => string} keyOf
 * @param {(item: T) => Element} make
 * @param {(child: HTMLElement, item: T, index: number) => void} update
 */
export function keep(parent, items, keyOf, make, update) {
  const old = new Map([...parent.children].map((child) => [child.getAttribute('data-key'), child]));
  const children = items.map((item) => old.get(keyOf(item)) ?? fill(make(item), { 'data-key': keyOf(item) }, []));
  const staying = new Set(children);
  for (const child of old.values()) if (!staying.has(child)) child.remove();
  children.forEach((child, index) => {
    if (parent.children[index] !== child) parent.insertBefore(child, parent.children[index] ?? null);
    update(/** @type {HTMLElement} */ (child), items[index], index);
  });
}

/**
 * Fills a list with bars, of which the first is the longest.
 * @param {string} selector
 * @param {[string, number][]} entries
 * @param {string} kind The class of the labels.
 */
export function showBars(selector, entries, kind = 'url') {
  /** @param {[string, number]} entry */
  const make = ([label]) => html('li', {}, html('span', { class: kind }, label), html('span', { class: 'number' }));
  keep(find(selector), entries, ([label]) => label, make, (row, [, value]) => {
    row.style.setProperty('--share', `${(value / entries[0][1]) * 100}%`);
    setText(find('.number', row), count(Math.ceil(value)));
  });
}

/**
 * A row whose cells have the classes and the labels of the table's headings.
 * @param {string} body The selector of the table's body.
 */
export function makeRow(body) {
  const headings = [...(find(body).parentElement?.querySelectorAll('th') ?? [])];
  return html('tr', {}, ...headings.map((th) => html('td', { class: th.textContent === 'State' ? 'state' : th.className, 'data-label': th.textContent ?? '' })));
}

/**
 * @param {Element} row
 * @param {(string | null | undefined)[]} texts
 * @param {number} first The column of the first text.
 */
export function fillRow(row, texts, first = 0) {
  texts.forEach((text, index) => {
    setText(row.children[first + index], text ?? '–');
    row.children[first + index].classList.toggle('none', !text);
  });
}

/** @param {string[][]} facts Each is a term and its text. */
export const terms = (facts) => facts.flatMap(([term, text]) => [html('dt', {}, term), html('dd', {}, text)]);

/** @param {number} seconds */
export function duration(seconds) {
  const [unit, name] = /** @type {[number, string][]} */ ([[86400, 'd'], [3600, 'h'], [60, 'min']]).find(([unit]) => seconds >= 2 * unit) ?? [1, 's'];
  return `${Math.floor(seconds / unit)} ${name}`;
}

/**
 * Like `3 nodes`.
 * @param {number} number
 * @param {string} noun
 */
export const some = (number, noun) => `${count(number)} ${noun}${number === 1 ? '' : 's'}`;

/** @param {number} value */
export const count = (value) => value.toLocaleString('en', { maximumFractionDigits: value < 10 ? 1 : 0 });

/** @param {number} share */
export const percent = (share) => `${Math.floor(share * 1000 + 1e-6) / 10}%`;

/** @param {number} seconds */
export const time = (seconds) => (seconds < 1 ? `${count(seconds * 1000)} ms` : `${count(seconds)} s`);

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${count(bytes / 1024 ** power)} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}`;
}
