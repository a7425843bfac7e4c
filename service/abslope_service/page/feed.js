// What the service reads from a Bundle or a hook call, and why it passes over the rest.

import { fetchInspection, reasonFor } from "./api.js";
import { inputNamed, labelOf, lookup, targetLabel, valueText } from "./card.js";
import { briefAnswer, courseChart, withWarningsOf, worseningNotice } from "./course.js";
import { button, byId, english, footnote, html, notices, setChildren, table } from "./dom.js";
import { dateAndTime, exact, withUnit } from "./format.js";
import { language, words } from "./language.js";
import { warningsOf } from "./messages.js";

// A Bundle may hold 50,000 resources.
const [PAGE_SIZE, OPEN_UP_TO] = [100, 5];

let card = null;
let body = null;
let running = new AbortController();
let copyToForm = null;

/** `onCopy` is given the values that were read, by name. */
export function startFeed(onCopy) {
  copyToForm = onCopy;
  const chooser = byId("feed-file");
  byId("feed-form").addEventListener("submit", (event) => {
    event.preventDefault();
    take(byId("feed-text").value.trim() || null);
    byId("feed-panel").focus();
  });
  // Clear the result on each edit, so that it is never mistaken for that of the new text.
  byId("feed-form").addEventListener("input", ({ target }) => target.id === "feed-text" && take(null));
  byId("feed-replay").addEventListener("input", () => take(body));
  byId("feed-choose").addEventListener("click", () => chooser.click());
  chooser.addEventListener("change", () => {
    const [file] = chooser.files;
    emptyText();
    chooser.value = "";
    take(file ?? null);
    byId("feed-panel").focus();
  });
}

/** Reads the feed again, since another model has other inputs. */
export function showFeed(latest) {
  card = latest;
  take(body);
}

export function clearFeed() {
  emptyText();
  take(null);
}

/** A new element has no undo history. */
function emptyText() {
  byId("feed-text").value = "";
  byId("feed-text").replaceWith(byId("feed-text").cloneNode());
}

async function take(next) {
  body = next;
  running.abort();
  running = new AbortController();
  const { signal } = running;
  const show = (...content) => setChildren(byId("feed-result"), next?.name && footnote(next.name), content);
  if (!next) return show(footnote(words.feedEmpty));
  show(footnote(words.waiting));
  try {
    show(report(await fetchInspection(await asUtf8(next), byId("feed-replay").checked, signal)));
  } catch (error) {
    if (!signal.aborted) show(html("p", { class: "notice fault", role: "alert" }, reasonFor(error)));
  }
}

/** PowerShell saves a reply as UTF-16, which the service does not read. */
async function asUtf8(content) {
  if (!(content instanceof Blob)) return content;
  const [first, second] = new Uint8Array(await content.slice(0, 2).arrayBuffer());
  const encoding = { 0xfffe: "utf-16le", 0xfeff: "utf-16be" }[256 * first + second];
  return encoding ? new TextDecoder(encoding).decode(await content.arrayBuffer()) : content;
}

/** What a card would say. The service's English is the fuller text, so French has a shorter one before it. */
function summary({ measured, measured_result: result, worsening, latest, on_arrival: onArrival, ...texts }) {
  const stated = (title, text, className, translated) => text && html("p", { class: className },
    html("strong", {}, words.labelled(title, "")),
    language !== "en" && translated ? [translated, " ", html("small", {}, english(text))] : english(text));
  const value = Number.isFinite(result?.value)
    && `${targetLabel(card)} ${withUnit(exact(result.value), card.unit)}${result.time ? ` (${dateAndTime(result.time)})` : ""}`;
  return [
    stated(words.measured, measured, "notice measured", value),
    worsening && worseningNotice(),
    stated(words.noEstimate, texts.no_estimate, "notice fault", words.noEstimates.get(texts.no_estimate_code)),
    language === "en"
      ? [texts.as_now && html("p", {}, texts.as_now), stated(words.prediction, texts.estimate, "")]
      : [latest && briefAnswer(card, words.asNow, latest), onArrival && briefAnswer(card, words.onArrival, onArrival)],
  ];
}

/** The model's own warnings have codes. What is said of the feed has only its English. */
function feedWarnings(inspection) {
  const shown = inspection.on_arrival ?? inspection.latest;
  const answer = shown ? withWarningsOf(shown, inspection) : { warnings: [] };
  const onFeed = inspection.warnings.filter((text) => !answer.warnings.some((coded) => text.endsWith(coded)));
  const { bearing, unused, routine } = warningsOf(card, answer);
  return [notices([...bearing, ...unused, ...onFeed.map(english)], { "aria-label": words.warnings }), routine.map((text) => footnote(text))];
}

function report(inspection) {
  const { record, resources, measured, worsening, placement, as_of: asOf, no_estimate: noEstimate } = inspection;
  const entries = new Map([...lookup(record)].filter(([name, value]) => inputNamed(card, name) && value !== null));
  const context = resources.filter(({ used, role }) => !used.length && role);
  const skipped = resources.filter(({ reason }) => reason);
  const usedCount = resources.filter(({ used, role }) => used.length || role).length;
  return [
    summary(inspection),
    courseChart(card, inspection),
    html("p", { role: "status" }, words.feedCounts(usedCount, resources.length),
      asOf && ` ${words.readAsOf(new Date(asOf).toLocaleString(words.locale, { timeZoneName: "short" }))}`),
    placement && html("p", {}, english(placement)),
    feedWarnings(inspection),
    entries.size > 0 && [
      html("h3", {}, words.used),
      table("resources", [words.variable, words.value, words.resource], [...entries].map(([name, value]) => [
        labelOf(card, name),
        valueText(inputNamed(card, name), value),
        resources.filter(({ used }) => used.some((each) => each.name === name)).map((each) => html("p", {}, naming(each))),
      ])),
      // The form's estimate must not take the place of a refusal, a measured value or a worsening.
      !noEstimate && !measured && !worsening && html("p", { class: "actions" }, button(() => copyToForm(entries), words.copyToForm)),
    ],
    context.length > 0 && [
      html("h3", {}, words.context),
      paged(html("ul", { id: "context" }), context, (each) => html("li", {}, each.resource, " ", html("small", {}, english(each.role)))),
    ],
    skipped.length > 0 && [html("h3", {}, words.skipped), paged(html("div", { id: "skipped" }), byReason(skipped), reasonGroup)],
  ];
}

const naming = ({ resource, label }) => [resource, " ", label && html("small", {}, label)];

/** A list of [reason, resources]. The rare reasons come first: they are the ones to look into. */
const byReason = (resources) =>
  [...Map.groupBy(resources, ({ reason }) => reason)].sort(([, a], [, b]) => a.length - b.length);

const reasonGroup = ([reason, resources]) => html("details", resources.length <= OPEN_UP_TO ? { open: "" } : {},
  html("summary", {}, english(reason), ` (${resources.length})`),
  paged(html("ul", {}), resources, (each) => html("li", {}, naming(each))));

/** Fills `list` a page at a time, with a button for the next. */
function paged(list, items, render) {
  const more = button(() => {
    addPage();
    // The button goes with the last page, and the keyboard must not lose its place.
    if (more.hidden) Object.assign(list.lastChild, { tabIndex: -1 }).focus();
  });
  function addPage() {
    list.append(...items.slice(list.children.length, list.children.length + PAGE_SIZE).map(render));
    more.textContent = words.showMore(items.length - list.children.length);
    more.hidden = list.children.length === items.length;
  }
  addPage();
  return [list, more];
}
