// One chart, drawn by uPlot. Its legend has the values under the pointer, or else the latest.
import { add, put } from "./dom.js";
import { timeOfDay } from "./words.js";

const HEIGHT = 150;
const LEAST_SPAN = 60;
const TIME_STEPS = [15, 30, 60, 120, 300, 900, 3600, 21600, 86400];
const FONT = "11px system-ui, sans-serif";
// uPlot asks at each drawing, so a change to dark or light is followed.
const colour = (name) => () => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

export class Plot {
  #chart;
  #uplot;
  #times = [];
  #series = [];
  #losses = [];
  #texts;

  constructor(chart) {
    this.#chart = chart;
    this.figure = Object.assign(document.createElement("figure"), { className: "card" });
    const caption = add(this.figure, "figcaption");
    const [heading, legend] = [add(caption, "div"), add(caption, "p", { class: "legend" })];
    put(add(heading, "h2"), chart.title);
    this.#texts = {
      time: add(heading, "span", { class: "note" }),
      values: chart.lines.map(([, tone]) => add(legend, "span", { class: tone })),
      ranges: add(this.figure, "p", { class: "spoken" }),
    };
    const box = add(this.figure, "div", { class: "plot", "aria-hidden": "true" });
    this.#uplot = new uPlot(this.#options(), [[], ...chart.lines.map(() => [])], box);
    new ResizeObserver(() => this.#uplot.setSize({ width: box.clientWidth, height: HEIGHT })).observe(box);
  }

  #options() {
    const { lines, format, top, least } = this.#chart;
    const axis = { font: FONT, stroke: colour("faint"), ticks: { show: false }, grid: { stroke: colour("line"), width: 1 } };
    return {
      width: 300,
      height: HEIGHT,
      padding: [8, 24, 0, 0],
      legend: { show: false },
      cursor: { y: false, drag: { x: false, y: false }, sync: { key: "time" } },
      scales: {
        x: { range: (_, first, last) => [Math.min(first, last - LEAST_SPAN), last] },
        y: { range: (_, low, high) => [0, top ?? 1.1 * Math.max(least, high)] },
      },
      axes: [
        { ...axis, size: 24, space: 66, incrs: TIME_STEPS, values: (_, times) => times.map(timeOfDay) },
        { ...axis, size: 54, space: 26, gap: 4, values: (_, levels) => levels.map(format) },
      ],
      series: [{}, ...lines.map(([, tone]) => ({ stroke: colour(tone), width: 2, points: { show: false } }))],
      hooks: { setCursor: [() => this.#showValues()], draw: [(uplot) => this.#markLosses(uplot)] },
    };
  }

  draw(times, series, losses) {
    const { lines, format } = this.#chart;
    [this.#times, this.#series, this.#losses] = [times, series, losses];
    // A red line is drawn only where something went wrong.
    const unlessZero = (value, i, values) => (value || values[i - 1] || values[i + 1] ? value : null);
    this.#uplot.setData([times, ...series.map((values, i) => (lines[i][1] === "red" ? values.map(unlessZero) : values))]);
    this.#showValues();
    const ranges = series.map((values) => values.filter((value) => value !== null)).map((known, i) =>
      (known.length ? `${lines[i][0]} was from ${format(Math.min(...known))} to ${format(Math.max(...known))}` : ""));
    put(this.#texts.ranges, `Since ${timeOfDay(times[0])}, ${ranges.filter(Boolean).join("; ") || "nothing was measured"}.`);
  }

  #showValues() {
    const { lines, format } = this.#chart;
    const at = this.#uplot?.cursor.idx ?? this.#times.length - 1;
    if (!(at in this.#times)) return;
    put(this.#texts.time, timeOfDay(this.#times[at]));
    this.#series.forEach((values, i) =>
      put(this.#texts.values[i], `${lines[i][0]} ${values[at] === null ? "–" : format(values[at])}`));
  }

  #markLosses({ ctx, bbox, valToPos }) {
    ctx.save();
    ctx.fillStyle = colour("red")();
    for (const time of this.#losses) {
      const x = valToPos(time, "x", true);
      if (x >= bbox.left) ctx.fillRect(Math.min(x, bbox.left + bbox.width), bbox.top, devicePixelRatio, bbox.height);
    }
    ctx.restore();
  }
}
