// Small bars that stand beside a figure. The figure carries the meaning, so screen readers pass them over.

import { svg } from "./dom.js";

const part = (className, start, width) =>
  svg("rect", { class: className, x: `${100 * start}%`, width: `${100 * width}%`, height: "100%", rx: 2 });

const picture = (...parts) => svg("svg", { class: "bar", "aria-hidden": "true" }, parts);

export const shareBar = (share, className = "filled") => picture(part("track", 0, 1), part(className, 0, share));

/** A patient's risk, with a notch at the rate for all patients. */
export const riskBar = (risk, rate) =>
  picture(part("track", 0, 1), part("down", 0, risk),
    rate !== undefined && svg("line", { class: "rate", x1: `${100 * rate}%`, x2: `${100 * rate}%`, y1: "-50%", y2: "150%" }));

/** A bar to the left or right of a centre line; `largest` reaches the edge. */
export function effectBar(value, largest) {
  const width = largest > 0 ? Math.abs(value) / largest / 2 : 0;
  return picture(
    part(value < 0 ? "down" : "up", value < 0 ? 0.5 - width : 0.5, width),
    svg("line", { class: "axis", x1: "50%", x2: "50%", y1: "-50%", y2: "150%" }));
}
