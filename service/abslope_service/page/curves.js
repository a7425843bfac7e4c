// Each selected variable's effect over its range, as small charts on one vertical scale.

import { inputOfTerm, labelOf, targetDecimals, valueText } from "./card.js";
import { html, svg } from "./dom.js";
import { decimalsFor, exact, signed, unitText } from "./format.js";
import { words } from "./language.js";

const [TOP, FLOOR, HEIGHT] = [6, 96, 114];

export function curveCharts(card, terms) {
  const curves = terms.filter((term) => Object.hasOwn(card.curves, term)).map((term) => [term, card.curves[term]]);
  const [low, high] = curves.flatMap(([, { effects }]) => effects)
    .reduce(([least, most], effect) => [Math.min(least, effect), Math.max(most, effect)], [0, 0]);
  const height = (effect) => (100 * (high - effect)) / (high - low || 1);
  return curves.length > 0 && html("div", { class: "curves" },
    curves.map(([term, curve]) => chart(card, term, curve, height, [low, high])));
}

function chart(card, term, { values, effects }, height, ends) {
  const input = inputOfTerm(card, term);
  // A term without an input flags a missing value.
  const isChoice = input?.kind !== "number";
  const position = (value) => {
    const share = (value - values[0]) / (values.at(-1) - values[0] || 1);
    return isChoice ? 20 + 60 * share : 100 * share;
  };
  const y = (effect) => TOP + ((FLOOR - TOP) * height(effect)) / 100;
  const roughly = (value) => exact(Number(value.toFixed(decimalsFor(values.at(-1) - values[0]))));
  const valueLabel = (value) => {
    if (!isChoice) return roughly(value);
    return input?.kind === "binary" ? valueText(input, value) : [words.no, words.yes][value];
  };
  const effectText = (effect) => signed(effect, targetDecimals(card));
  const edge = (index) => words.effectAt(effectText(effects.at(index)), valueLabel(values.at(index)));
  const label = labelOf(card, term);
  const line = values.map((value, index) => [position(value), height(effects[index])]).join("L");
  const ticks = isChoice ? values : [values[0], ...middleTick(values[0], values.at(-1)), values.at(-1)];
  const anchor = (index) => (isChoice ? "middle" : { 0: "start", [ticks.length - 1]: "end" }[index] ?? "middle");
  // An end of the scale that is too near zero for its own label goes without.
  const levels = [0, ...ends.filter((end) => Math.abs(y(end) - y(0)) > 12)];
  return html("figure", { "data-name": term },
    html("figcaption", {}, label, " ", !isChoice && html("small", {}, unitText(input.unit))),
    svg("svg", { height: HEIGHT, role: "img", "aria-label": words.curve(label, edge(0), edge(-1)) },
      levels.map((level) => [
        svg("line", { class: level ? "rule" : "axis", x2: "100%", y1: y(level), y2: y(level) }),
        svg("text", { class: "tick", x: -5, y: y(level) + 4, "text-anchor": "end" }, effectText(level)),
      ]),
      isChoice
        ? values.map((value, index) => svg("circle", { class: "filled", cx: `${position(value)}%`, cy: y(effects[index]), r: 4 }))
        : svg("svg", { y: TOP, height: FLOOR - TOP, viewBox: "0 0 100 100", preserveAspectRatio: "none" },
          svg("path", { class: "curve", d: `M${line}` })),
      ticks.map((tick, index) => svg("text",
        { class: `tick ${!isChoice && anchor(index) === "middle" ? "middle" : ""}`, x: `${position(tick)}%`, y: HEIGHT - 2, "text-anchor": anchor(index) },
        valueLabel(tick)))));
}

/** A round value near the middle, in a list that is empty for a range of one value. */
function middleTick(low, high) {
  const step = 10 ** Math.floor(Math.log10((high - low) / 4));
  return high > low ? [Math.round((low + high) / 2 / step) * step] : [];
}
