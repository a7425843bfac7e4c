// Readings typed one after another, each with its time. With the form, they make the request for a course.

import { inputNamed, shortLabel, valueText } from "./card.js";
import { button, byId, english, html, setChildren, setMessage } from "./dom.js";
import { Fields } from "./fields.js";
import { clock as clockText } from "./format.js";
import { words } from "./language.js";

const DAY_MS = 86_400_000;

let card = null;
let fields = null;
let onChange = null;
// Each is { clock, entries }, where clock is a time of day and entries is a list of { input, label, text }.
let readings = [];

/** `findErrors` asks the service about some entries, and resolves to its refusals by name. */
export function startReadings(handlers) {
  ({ onChange } = handlers);
  byId("readings").addEventListener("submit", (event) => {
    event.preventDefault();
    add(handlers.findErrors);
  });
  byId("arrival").addEventListener("input", () => onChange());
  byId("reading-fields").addEventListener("input", () => {
    fields.ask([]);
    markPending();
  });
  byId("arrival-now").addEventListener("click", () => {
    byId("arrival").value = toMinute(now());
    onChange();
  });
}

/** Returns the numbers that are measured from the arrival on or, for a model without groups, its selected ones. */
function timedInputs() {
  const onArrival = (name) => inputNamed(card, name).moment === "arrival";
  const grouped = card.groups.filter(({ inputs }) => inputs.every(onArrival)).flatMap(({ inputs }) => inputs);
  return (grouped.length ? grouped.map((name) => inputNamed(card, name)) : card.inputs.filter(({ selected }) => selected))
    .filter(({ name, kind }) => kind === "number" && !card.derivations.some((derived) => derived.name === name));
}

/** Builds the fields anew. Returns the labels of the readings that the new model cannot take over. */
export function buildReadings(latest) {
  card = latest;
  const pending = [...fields?.values() ?? []].map((field) => field.save());
  fields = new Fields(card, timedInputs(), "reading");
  for (const entry of pending) fields.get(entry.input.name)?.restore(entry);
  setChildren(byId("reading-fields"), [...fields.values()].map((field) => field.element));
  byId("readings").hidden = !fields.size;
  return restoreReadings(saveReadings());
}

export const saveReadings = () => ({ readings, arrival: byId("arrival").value });

/** With no argument it empties the list. Returns the labels of the readings that no longer fit. */
export function restoreReadings(saved) {
  if (!saved) fields?.fill(new Map());
  const fits = ({ input }) => fields.get(input.name)?.input.unit === input.unit;
  const given = saved?.readings ?? [];
  readings = given.map(({ clock, entries }) => ({ clock, entries: entries.filter(fits) })).filter(({ entries }) => entries.length);
  [byId("arrival").value, byId("reading-time").value] = [saved?.arrival ?? "", ""];
  showReadings();
  return [...new Set(given.flatMap(({ entries }) => entries).filter((entry) => !fits(entry)).map(({ label }) => label))];
}

// The seconds keep two sets of readings apart that are added within a minute.
const now = () => new Date().toTimeString().slice(0, 8);

const toMinute = (clock) => clock.slice(0, 5);

/** A time of day lies within twelve hours of the first reading, so a course may pass midnight. */
function instantOf(clock) {
  const onDayOf = (anchor, time) => {
    const [hours, minutes, seconds = 0] = time.split(":");
    const instant = new Date(anchor).setHours(hours, minutes, seconds, 0);
    return instant - DAY_MS * Math.round((instant - anchor) / DAY_MS);
  };
  return new Date(onDayOf(onDayOf(Date.now(), readings[0].clock), clock)).toISOString();
}

async function add(findErrors) {
  const [own, entries, slips] = [fields, fields.read(), fields.slips];
  own.ask(slips, () => add(findErrors));
  if (!entries.size || slips.length) return;
  const errors = await findErrors(entries);
  // The fields may have been cleared or edited in the meantime.
  if (!errors || own !== fields || JSON.stringify([...own.read()]) !== JSON.stringify([...entries])) return;
  for (const [name, field] of own) field.showError(errors.get(name));
  if (errors.size) return;
  const taken = [...entries].map(([name, text]) => ({ input: own.get(name).input, label: own.get(name).label, text }));
  readings = [...readings, { clock: byId("reading-time").value || now(), entries: taken }];
  own.fill(new Map());
  byId("reading-time").value = "";
  showReadings();
  onChange();
}

function markPending() {
  byId("reading-pending").hidden = !fields?.read().size;
}

function showReadings() {
  const remove = (reading) => button(() => {
    readings = readings.filter((other) => other !== reading);
    showReadings();
    byId("reading-time").focus();
    onChange();
  }, words.remove, html("span", { class: "unseen" }, ` ${toMinute(reading.clock)}`));
  setChildren(byId("reading-list"), readings.toSorted((a, b) => instantOf(a.clock).localeCompare(instantOf(b.clock))).map((reading) =>
    html("li", {}, html("b", {}, toMinute(reading.clock)),
      html("span", {}, reading.entries.map(({ input, text }) => `${shortLabel(input)} ${valueText(input, text)}`).join("\u00a0· ")),
      remove(reading))));
  markPending();
}

/**
 * Returns the body of POST /v1/course for the form's entries and the readings, or null if there is no reading.
 * Its `needsArrival` is true if the readings cannot be placed without the time of arrival.
 */
export function courseRequest(entries) {
  const arrival = readings.length && byId("arrival").value ? instantOf(byId("arrival").value) : undefined;
  const onArrival = [...entries].filter(([name]) => fields.has(name));
  const knowsAmbulance = card.inputs.some(({ moment }) => moment !== "arrival");
  const needsArrival = readings.length > 0 && !arrival && (onArrival.length > 0 || !knowsAmbulance);
  setMessage(byId("arrival-error"), needsArrival && words.needsArrival);
  if (!readings.length) return null;
  const added = readings.flatMap(({ clock, entries: taken }) =>
    taken.map(({ input, text }) => ({ name: input.name, value: text, time: instantOf(clock) })));
  return {
    needsArrival,
    arrival,
    record: Object.fromEntries([...entries].filter(([name]) => !fields.has(name))),
    readings: [...onArrival.map(([name, value]) => ({ name, value, time: arrival })), ...added],
  };
}

/** Names each reading that did not count, with the reason. */
export const skippedReadings = (request, { skipped }) => skipped.map(({ position, code, detail }) => {
  const { name, value, time } = request.readings[position];
  const reading = `${shortLabel(inputNamed(card, name))} ${valueText(inputNamed(card, name), value)} (${clockText(time)})`;
  return [words.labelled(reading, ""), words.skippedReadings.get(code) ?? english(detail)];
});
