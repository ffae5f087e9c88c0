// Figures over time. Pointing at a chart, or the arrow keys, show an earlier moment.

import { duration, find, html, keep, setText, svg } from './dom.js';

const [WIDTH, HEIGHT] = [300, 80];

/**
 * @typedef {Record<string, number | null>} Figures
 * @typedef {{ name: string, tone: string, figure: string }} Series
 * @typedef {{ title: string, format: (value: number) => string, least: number, isRate?: boolean, series: Series[] }} Chart
 * @typedef {object} Period
 * @property {{ time: number, figures: Figures }[]} points Oldest first.
 * @property {Figures} headline What is shown while nobody points.
 * @property {number} seconds How far back the charts reach.
 * @property {number} step The seconds between two points.
 * @property {string} unit What a point counts in, like `a minute`.
 * @property {string} about What the headline is for, like `in the last hour`.
 */

export class Charts {
  /** @type {Period} */
  #period = { points: [], headline: {}, seconds: 1, step: 1, unit: '', about: '' };
  /** @type {number | null} The time that is being looked at. */
  #pointedAt = null;
  #selector;
  #charts;

  /**
   * @param {string} selector
   * @param {Chart[]} charts
   */
  constructor(selector, charts) {
    this.#selector = selector;
    this.#charts = charts;
  }

  /** @param {Period} period */
  show(period) {
    this.#period = period;
    keep(find(this.#selector), this.#charts, (chart) => chart.title, (chart) => this.#make(chart), (card, chart) => this.#update(card, chart));
  }

  #now() {
    return this.#period.points.at(-1)?.time ?? 0;
  }

  /** @param {number | null} time */
  #pointAt(time) {
    this.#pointedAt = time === null ? null : Math.min(this.#now(), Math.max(time, this.#period.points[0]?.time ?? 0));
    this.show(this.#period);
  }

  /** @param {Chart} chart */
  #make({ series }) {
    const plot = svg('svg', { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: 'none', 'aria-hidden': 'true' });
    for (const { tone } of series) plot.append(svg('path', { class: `area ${tone}` }), svg('path', { class: `line ${tone}` }));
    plot.append(svg('path', { class: 'cursor' }));
    const values = series.map(({ name, tone }) => html('div', {}, html('b'), html('span', { class: `key ${tone}` }, name)));
    const axis = html('div', { class: 'axis' }, html('span'), html('span'));
    const card = html('figure', { class: 'card chart', tabindex: 0 }, html('figcaption'), html('div', { class: 'values' }, ...values), html('span', { class: 'top' }), plot, axis);
    plot.addEventListener('pointermove', ({ clientX }) => {
      const { right, width } = plot.getBoundingClientRect();
      this.#pointAt(this.#now() - (this.#period.seconds * (right - clientX)) / width);
    });
    plot.addEventListener('pointerleave', () => this.#pointAt(null));
    card.addEventListener('blur', () => this.#pointAt(null));
    card.addEventListener('keydown', ({ key }) => {
      if (key === 'ArrowLeft' || key === 'ArrowRight') this.#pointAt((this.#pointedAt ?? this.#now()) + this.#period.step * (key === 'ArrowLeft' ? -1 : 1));
      if (key === 'Escape') this.#pointAt(null);
    });
    return card;
  }

  /**
   * @param {HTMLElement} card
   * @param {Chart} chart
   */
  #update(card, { title, format, least, isRate, series }) {
    const { points, headline, seconds, step, unit, about } = this.#period;
    const pointedAt = this.#pointedAt;
    /** @param {number} time */
    const x = (time) => WIDTH * (1 - (this.#now() - time) / seconds);
    const most = Math.max(least, ...series.flatMap(({ figure }) => points.map(({ figures }) => figures[figure] ?? 0)));
    const power = 10 ** Math.floor(Math.log10(most));
    const top = power * ([1, 2, 5].find((factor) => factor * power >= most) ?? 10);
    const shown = pointedAt === null ? undefined : points.find(({ time }) => time >= pointedAt - step / 2);
    series.forEach(({ figure }, index) => {
      /** @type {[number, number][][]} A line breaks where there was nothing to measure. */
      const runs = [[]];
      for (const { time, figures } of points) {
        const y = figures[figure];
        if (y === null) runs.push([]);
        else runs[runs.length - 1].push([x(time), HEIGHT * (1 - y / top)]);
      }
      const drawn = runs.filter((run) => run.length > 0);
      card.querySelectorAll('.line')[index].setAttribute('d', drawn.map((run) => `M${run.join('L')}${run.length > 1 ? '' : 'h-3'}`).join(''));
      card.querySelectorAll('.area')[index].setAttribute('d', drawn.map((run) => `M${run[0][0]},${HEIGHT}L${run.join('L')}V${HEIGHT}Z`).join(''));
      const value = (shown?.figures ?? headline)[figure] ?? null;
      setText(card.querySelectorAll('b')[index], value === null ? '–' : format(value));
    });
    find('.cursor', card).setAttribute('d', shown ? `M${x(shown.time)},0V${HEIGHT}` : '');
    setText(find('figcaption', card), isRate ? `${title} ${shown ? unit : about}` : title);
    setText(find('.top', card), isRate ? `${format(top)} ${unit}` : format(top));
    setText(find('.axis :first-child', card), `${duration(seconds)} ago`);
    setText(find('.axis :last-child', card), shown ? `showing ${duration(this.#now() - shown.time)} ago` : 'now');
  }
}
