// Keeps the answer in step with the form and with the model that the service runs.

import { markAnswerStale, showAnswer, showInvalid, showNoAnswer, showWaiting } from "./answer.js";
import { fetchCard, fetchCourse, fetchPrediction, Problem, reasonFor } from "./api.js";
import { lookup } from "./card.js";
import { withWarningsOf } from "./course.js";
import { byId, setMessage } from "./dom.js";
import { estimatesOf } from "./estimates.js";
import { clearFeed, showFeed, startFeed } from "./feed.js";
import { annotateForm, buildForm, form, holdsExample, restoreForm, saveForm } from "./form.js";
import { listed } from "./format.js";
import { askForKey, closeKeyForm, currentView, labelFrame, otherKeyButton, startFrame } from "./frame.js";
import { words } from "./language.js";
import { refusalText } from "./messages.js";
import { showModel } from "./model.js";
import { showMonitoring, stopMonitoring } from "./monitoring.js";
import { buildReadings, courseRequest, restoreReadings, saveReadings, skippedReadings, startReadings } from "./readings.js";

const TYPING_PAUSE_MS = 200;
// "12" may be on its way to "120", so a question about its unit waits for longer.
const SLIP_PAUSE_MS = 800;
const MODEL_CHECK_MS = 15_000;
const [MIN_RETRY_SECONDS, MAX_RETRY_SECONDS] = [2, 30];

let card = null;
let rates = null;
let timer = 0;
let running = new AbortController();
// The patient whom an example or a feed replaced, for Undo.
let replaced = null;

/** Runs one task at a time: a new one cancels the last, with any reply that it still awaits. */
function schedule(task, delay = 0) {
  clearTimeout(timer);
  running.abort();
  running = new AbortController();
  const { signal } = running;
  timer = setTimeout(() => task(signal).catch((error) => signal.aborted || showFailure(error)), delay);
}

function askAgain(delay = 0) {
  markAnswerStale();
  byId("example-tag").hidden = byId("example-note").hidden = !holdsExample();
  byId("replaced").hidden = !replaced;
  schedule(update, delay);
}

async function update(signal) {
  if (!card) adopt(await fetchCard(signal));
  const [entries, slips] = [form.read(), form.slips];
  form.ask(slips, askAgain);
  rates ??= await fetchRates(signal);
  const settled = new Map([...entries].filter(([name]) => !slips.some((slip) => slip.name === name)));
  const { reply, errors } = await predictOrFindErrors(settled, signal);
  if (reply.model.version !== card.version) {
    adopt(await fetchCard(signal));
    return askAgain(TYPING_PAUSE_MS);
  }
  if (errors.size || slips.length) {
    annotateForm({ errors, slips });
    showInvalid(card, errors, slips);
  } else {
    const [answer] = reply.predictions;
    annotateForm({ estimates: estimatesOf(card, entries, answer), unused: answer.unused, warnings: answer.warning_details });
    await showPatient(answer, entries, signal);
  }
  setMessage(byId("trouble"), "");
  closeKeyForm();
  schedule(checkModel, MODEL_CHECK_MS);
}

/** Shows the form's answer or, once readings have been added, their course. */
async function showPatient(answer, entries, signal) {
  const request = courseRequest(entries);
  if (!request) return showAnswer(card, answer, entries, rates);
  if (request.needsArrival) return showNoAnswer(words.needsArrival);
  const course = await fetchCourse(request, Number(byId("level").value), signal);
  if (course.model.version !== card.version) throw new Problem(503);
  // The model predicts the value on arrival, so better readings since then must not take that answer's place.
  const [shown, record] = course.worsening ? [course.latest, course.latest_record] : [course.on_arrival, course.record];
  const values = lookup({ ...record, ...request.record });
  return showAnswer(card, withWarningsOf(shown, course), values, rates, { ...course, skipped: skippedReadings(request, course) });
}

/** The rate below each threshold for all patients. A model of format 1 has none, but knows the empty record's risk. */
async function fetchRates(signal) {
  if (Object.keys(card.rates).length) return card.rates;
  return (await fetchPrediction(new Map(), 0.9, signal)).predictions[0].risk_below;
}

/** The service names one invalid entry at a time, so ask again without that entry until all are found. */
async function predictOrFindErrors(entries, signal) {
  const [remaining, errors] = [new Map(entries), new Map()];
  for (;;) {
    try {
      return { reply: await fetchPrediction(remaining, Number(byId("level").value), signal), errors };
    } catch (problem) {
      const name = problem instanceof Problem && problem.culprit([...remaining.keys()]);
      if (!remaining.delete(name)) throw problem;
      errors.set(name, refusalText(card, name, problem));
    }
  }
}

async function checkModel(signal) {
  if (adopt(await fetchCard(signal))) askAgain();
  else schedule(checkModel, MODEL_CHECK_MS);
}

/** Shows a model unless it is already shown. Returns whether it was new. */
function adopt(latest) {
  if (latest.version === card?.version) return false;
  const previous = card;
  [card, rates] = [latest, null];
  setMessage(byId("trouble"), "");
  const lost = draw();
  if (previous) {
    announce(words.switched(card.version), lost);
    showNoAnswer(words.modelChanged);
  } else showWaiting();
  return true;
}

const announce = (news, lost) => setMessage(byId("change"), news, lost.length > 0 && ` ${words.entriesLost(listed(lost))}`);

/** Draws all that follows from the model and the language. Returns the labels of the entries that were lost. */
function draw() {
  const lost = [...new Set([...buildForm(card, (entries) => replacePatient(entries, true)), ...buildReadings(card)])];
  labelFrame(card);
  showModel(card);
  showFeed(card);
  refreshView();
  return lost;
}

function refreshView() {
  if (card && currentView() === "monitoring") showMonitoring(card);
  else stopMonitoring();
}

function showFailure(error) {
  const { status, code, retryAfter } = error instanceof Problem ? error : {};
  const willRetry = ![400, 401, 403, 413, 422].includes(status);
  const reason = () => [reasonFor(error), willRetry && ` ${words.keepsTrying}`];
  // A key that may only monitor still has its other views.
  const lacksScope = code === "missing_scope";
  annotateForm();
  showNoAnswer(reason(), lacksScope && otherKeyButton());
  if (status === 401) askForKey();
  else closeKeyForm();
  // Where the form is on show, the reason already stands in the place of the answer.
  setMessage(byId("trouble"), status !== 401 && !lacksScope && byId("patient-view").hidden ? reason() : "");
  if (lacksScope) schedule(checkModel, MODEL_CHECK_MS);
  if (willRetry) schedule(update, 1000 * Math.min(MAX_RETRY_SECONDS, Math.max(MIN_RETRY_SECONDS, retryAfter || 0)));
}

/** Keeps what was typed for Undo, however many examples are then tried. */
function replacePatient(entries, isExample) {
  const saved = { entries: saveForm(), course: saveReadings() };
  const wasTyped = saved.entries.some((entry) => !entry.isExample) || saved.course.readings.length > 0;
  if (wasTyped && !(replaced && holdsExample())) replaced = saved;
  form.fill(entries, isExample);
  restoreReadings();
  askAgain();
}

function undo() {
  announce("", [...restoreForm(replaced.entries), ...restoreReadings(replaced.course)]);
  replaced = null;
  byId("clear").focus();
  askAgain();
}

/** Leaves nothing of a patient in any view. The fields are made anew, since the browser keeps their undo history. */
function clearPatient() {
  replaced = null;
  clearFeed();
  setMessage(byId("change"), "");
  if (!card) return;
  form.fill(new Map());
  restoreReadings();
  draw();
  annotateForm();
  showWaiting();
  askAgain();
}

startFrame({
  onKey() {
    schedule(update);
    refreshView();
  },
  onView: refreshView,
  onLanguage() {
    setMessage(byId("change"), "");
    if (card) draw();
    askAgain();
  },
});
startFeed((entries) => {
  replacePatient(entries, false);
  location.hash = "patient";
});
startReadings({
  onChange: askAgain,
  findErrors: (entries) => predictOrFindErrors(entries, new AbortController().signal).then(({ errors }) => errors, showFailure),
});
byId("days").addEventListener("input", refreshView);
byId("record").addEventListener("input", () => {
  if (!holdsExample()) replaced = null;
  askAgain(form.slips.length ? SLIP_PAUSE_MS : TYPING_PAUSE_MS);
});
byId("record").addEventListener("submit", (event) => event.preventDefault());
byId("level").addEventListener("input", () => askAgain());
byId("dismiss").addEventListener("click", () => setMessage(byId("change"), ""));
byId("undo").addEventListener("click", undo);
for (const id of ["clear", "feed-clear"]) byId(id).addEventListener("click", clearPatient);
// On a shared computer, the Back button must not bring the last patient back.
addEventListener("pagehide", clearPatient);
setTimeout(() => card || !byId("trouble").hidden || !byId("key-form").hidden || setMessage(byId("trouble"), words.waiting), 1000);
schedule(update);
