// Building elements. Strings only ever become text nodes, so a name such as <b>x</b> stays text.

export const byId = (id) => document.getElementById(id);

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return setChildren(element, ...children);
}

/** Replaces the children. Arrays are flattened, and false, null and "" are left out. */
export function setChildren(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter(Boolean));
  return element;
}

/** Shows a message, or hides its element if there is none. A repeated one is not announced again. */
export function setMessage(element, ...content) {
  const next = html("p", {}, content);
  element.hidden = !next.textContent;
  if (next.textContent !== element.textContent) element.replaceChildren(...next.childNodes);
}

/** Text from the service, which speaks English whatever the page does. */
export const english = (text) => html("span", { lang: "en" }, text);

export const panel = (title, ...content) => html("section", { class: "panel stack" }, html("h2", {}, title), content);

export const footnote = (...content) => html("p", { class: "muted footnote" }, content);

export const notices = (items, attributes = {}) =>
  items.length > 0 && html("ul", { class: "notice", ...attributes }, items.map((item) => html("li", {}, item)));

export const facts = (pairs) =>
  html("dl", { class: "facts" }, pairs.map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value))));

export function button(onClick, ...content) {
  const element = html("button", { type: "button" }, content);
  element.addEventListener("click", onClick);
  return element;
}

/** A table whose rows each begin with their heading. A column heading is a text, or [text, columns]. */
export function table(className, headings, rows) {
  const row = ([heading, ...cells]) =>
    html("tr", {}, html("th", { scope: "row" }, heading), cells.map((cell) => html("td", {}, cell)));
  const column = ([text, colspan = 1]) => html("th", { scope: "col", colspan }, text);
  return html("table", { class: className },
    html("thead", {}, html("tr", {}, headings.map((heading) => column([heading].flat())))),
    html("tbody", {}, rows.map(row)));
}
