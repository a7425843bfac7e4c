// The chart of the predicted distribution. Positions are percentages, so it fits any width without redrawing.

import { html, svg } from "./dom.js";
import { exact, figures, percent } from "./format.js";
import { words } from "./language.js";

const [TOP, FLOOR, HEIGHT] = [32, 118, 142];
// The width of a digit on the narrowest phone, as a percentage of the chart.
const DIGIT_WIDTH = 3.3;
const THINNEST_TAIL = 0.01;

let axis = { version: null, ticks: [] };

export function densityChart({ version, thresholds }, { distribution, interval, prediction }, description) {
  const peak = Math.max(...distribution.density);
  // A tail too thin to see would only squeeze the rest.
  const end = 1 + distribution.density.findLastIndex((height, index) =>
    height > THINNEST_TAIL * peak || distribution.values[index - 1] < interval.upper);
  const [values, density] = [distribution.values.slice(0, end), distribution.density];
  const ticks = steadyTicks(version, values[0], values.at(-1));
  const position = (value) => (100 * (value - ticks[0])) / (ticks.at(-1) - ticks[0]);
  const points = values.map((value, index) => [position(value), 100 - (96 * density[index]) / peak]);
  const visible = thresholds.filter((value) => position(value) >= 0 && position(value) <= 100).sort((a, b) => a - b);
  const meanTop = TOP + ((FLOOR - TOP) * heightAt(points, position(prediction))) / 100;
  const chart = svg("svg", { class: "density", height: HEIGHT, role: "img", "aria-label": description },
    svg("svg", { y: TOP, height: FLOOR - TOP, viewBox: "0 0 100 100", preserveAspectRatio: "none" },
      svg("path", { class: "tails", d: area(points) }),
      svg("path", { class: "within", d: area(between(points, position(interval.lower), position(interval.upper))) }),
      svg("path", { class: "curve", d: `M${points.join("L")}` })),
    thresholdMarks(visible, position),
    upright("mean", position(prediction), meanTop, FLOOR),
    svg("line", { class: "axis", x2: "100%", y1: FLOOR, y2: FLOOR }),
    ticks.map((tick) => [
      upright("axis", position(tick), FLOOR, FLOOR + 4),
      label("tick", position(tick), HEIGHT - 5, exact(tick)),
    ]));
  return html("figure", {}, chart, html("figcaption", { class: "legend" },
    html("span", { class: "key-mean" }, words.expected),
    html("span", { class: "key-within" }, words.intervalOf(percent(interval.level))),
    visible.length > 0 && html("span", { class: "key-threshold" }, words.thresholds)));
}

const upright = (className, x, y1, y2) => svg("line", { class: className, x1: `${x}%`, x2: `${x}%`, y1, y2 });

const label = (className, x, y, text) => svg("text", { class: className, x: `${x}%`, y }, text);

const area = (points) => `M${points[0][0]},100L${points.join("L")}L${points.at(-1)[0]},100Z`;

/** A label that would touch its neighbour goes up a row; with no room there either, it is left out. */
function thresholdMarks(thresholds, position) {
  const rows = [{ y: TOP - 9, lastX: -Infinity }, { y: TOP - 22, lastX: -Infinity }];
  return thresholds.map((threshold) => {
    const [x, text] = [position(threshold), exact(threshold)];
    const row = rows.find(({ lastX }) => x - lastX >= DIGIT_WIDTH * text.length);
    if (row) row.lastX = x;
    return [upright("threshold", x, (row?.y ?? TOP) + 4, FLOOR), row && label("threshold", x, row.y, text)];
  });
}

function heightAt(points, x) {
  const next = points.findIndex(([pointX]) => pointX >= x);
  if (next <= 0) return points.at(next)[1];
  const [[x0, y0], [x1, y1]] = [points[next - 1], points[next]];
  return y0 + ((y1 - y0) * (x - x0)) / (x1 - x0);
}

const between = (points, from, to) =>
  [[from, heightAt(points, from)], ...points.filter(([x]) => x > from && x < to), [to, heightAt(points, to)]];

/** Keeps the previous axis while the curve fits it, so that a change of entries shows as a moving curve. */
function steadyTicks(version, low, high) {
  const [first, last] = [axis.ticks[0], axis.ticks.at(-1)];
  const fits = version === axis.version && first <= low && high <= last && high - low > 0.6 * (last - first);
  if (!fits) axis = { version, ticks: ticksOver(low, high) };
  return axis.ticks;
}

/** Round values that span the range, few enough for their labels to fit. */
export function ticksOver(low, high, most = figures(low).length > 4 || figures(high).length > 4 ? 4 : 6) {
  const rough = (high - low || 1) / most;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.floor(low / step);
  const count = Math.max(2, Math.ceil(high / step) - first + 1);
  return Array.from({ length: count }, (_, index) => (first + index) * step);
}
