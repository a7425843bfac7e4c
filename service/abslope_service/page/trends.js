// The charts of the Monitoring view. Each point stands for a run of consecutive patients.

import { html } from "./dom.js";
import { exact, figures, percent, unitInBrackets, withUnit } from "./format.js";
import { words } from "./language.js";
import { timeChart } from "./timechart.js";

const THRESHOLDS_DRAWN = 3;

export function trendCharts(card, { series, model_changes: changes, alarm }) {
  const times = series.map(({ end }) => end);
  const beganHere = alarm && Date.parse(alarm.since) >= Date.parse(series[0].start);
  const marks = [
    ...changes.map(({ time }) => ({ time, label: words.modelChange, className: "change" })),
    ...(beganHere ? [{ time: alarm.since, label: words.alarmBegan, className: "onset" }] : []),
  ];
  const chart = (title, lines, options) => timeChart({ title, times, lines, marks, write: figures, ...options });
  const line = (label, className, values) => ({ label, className, values });
  const column = (key) => series.map((run) => run[key]);
  const intervals = (key) => series.map((run) => run[`${key}_ci`] ?? [run[key], run[key]]);
  // A run has only a few events, so the counts are cumulative: the two lines part where the model goes wrong.
  const total = (key, threshold, sum = 0) => series.map((run) => (sum += run[key][threshold] ?? 0));
  const { level, expected_below: expected } = series.at(-1);
  return html("div", { class: "charts" },
    chart(`${words.meanValue}${unitInBrackets(card.unit)}`,
      [line(words.predicted, "expected", column("predicted")), line(words.trueValues, "observed", column("observed"))]),
    chart(`${words.bias}${unitInBrackets(card.unit)}`, [line(words.withConfidence, "observed", column("bias"))],
      { band: intervals("bias"), reference: 0, write: (bias) => figures(bias, 3, { signDisplay: "exceptZero" }) }),
    chart(words.covers(percent(level)), [line(words.withConfidence, "observed", column("coverage"))],
      { band: intervals("coverage"), reference: level, write: percent }),
    Object.keys(expected).sort((a, b) => a - b).slice(0, THRESHOLDS_DRAWN).map((threshold) =>
      chart(words.patientsBelow(withUnit(exact(Number(threshold)), card.unit)), [
        line(words.expectedCount, "expected", total("expected_below", threshold)),
        line(words.observedCount, "observed", total("observed_below", threshold)),
      ], { from: 0 })));
}
