// A line chart over time. Horizontal positions are percentages, so it fits any width without redrawing.

import { ticksOver } from "./density.js";
import { html, svg } from "./dom.js";
import { clock, day } from "./format.js";

const [TOP, FLOOR, HEIGHT] = [18, 128, 146];
const MOST_DOTS = 40;
const DAY_MS = 86_400_000;

/**
 * `lines` is a list of { label, className, values }, with a value for each of `times`.
 * `band` has a [low, high] for each time, and `reference` is the level of a sound model. The axis takes in `from`.
 * `write` formats a value. `marks` is a list of { time, label, className }, each drawn as an upright line.
 */
export function timeChart({ title, times, lines, band, reference, from, marks = [], write }) {
  const instants = times.map(Date.parse);
  const all = [...instants, ...marks.map(({ time }) => Date.parse(time))];
  const [start, end] = [Math.min(...all), Math.max(...all)];
  const x = (instant) => (end > start ? (100 * (instant - start)) / (end - start) : 50);
  const heights = [...lines.flatMap(({ values }) => values), ...(band?.flat() ?? []), reference, from].filter(Number.isFinite);
  const ticks = ticksOver(Math.min(...heights), Math.max(...heights), 4);
  const y = (value) => FLOOR - ((FLOOR - TOP) * (value - ticks[0])) / (ticks.at(-1) - ticks[0]);
  const points = (values) => values.map((value, index) => `${x(instants[index])},${y(value)}`);
  const edge = (side) => points(band.map((ends) => ends[side]));
  const when = end - start > 2 * DAY_MS ? day : clock;
  const level = (className, value) => svg("line", { class: className, x2: "100%", y1: y(value), y2: y(value) });
  const description = lines.map(({ label, values }) =>
    `${label} ${write(values[0])} (${when(instants[0])}) → ${write(values.at(-1))} (${when(instants.at(-1))})`).join("; ");
  const keys = new Map([...lines, ...marks].map(({ label, className }) => [className, label]));
  return html("figure", { class: "time-chart" },
    html("figcaption", {}, title),
    svg("svg", { height: HEIGHT, role: "img", "aria-label": description },
      ticks.map((tick) => [level("rule", tick), svg("text", { class: "tick", x: -6, y: y(tick) + 4, "text-anchor": "end" }, write(tick))]),
      svg("svg", { viewBox: `0 0 100 ${HEIGHT}`, preserveAspectRatio: "none" },
        band && svg("path", { class: "band", d: `M${[...edge(0), ...edge(1).reverse()].join("L")}Z` }),
        lines.map(({ className, values }) => svg("path", { class: `line ${className}`, d: `M${points(values).join("L")}` }))),
      reference !== undefined && level("reference", reference),
      marks.map(({ time, className }) =>
        svg("line", { class: `mark ${className}`, x1: `${x(Date.parse(time))}%`, x2: `${x(Date.parse(time))}%`, y1: TOP - 10, y2: FLOOR })),
      times.length <= MOST_DOTS && lines.map(({ className, values }) => values.map((value, index) =>
        svg("circle", { class: className, cx: `${x(instants[index])}%`, cy: y(value), r: 2.5 },
          svg("title", {}, `${when(instants[index])} ${write(value)}`)))),
      (end > start ? [[start, "start"], [(start + end) / 2, "middle"], [end, "end"]] : [[start, "middle"]]).map(([instant, anchor]) =>
        svg("text", { class: "tick", x: `${x(instant)}%`, y: HEIGHT - 2, "text-anchor": anchor }, when(instant)))),
    html("p", { class: "legend" }, [...keys].map(([className, label]) => html("span", { class: className }, label))));
}
