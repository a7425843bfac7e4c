// Keeps the answer in step with the form and with the model that the service runs.

import { markAnswerStale, showAnswer, showInvalid, showNoAnswer } from "./answer.js";
import { fetchCard, fetchPrediction, Problem, reasonFor } from "./api.js";
import { byId, setMessage } from "./dom.js";
import { estimatesOf } from "./estimates.js";
import { clearFeed, showFeed, startFeed } from "./feed.js";
import { annotateForm, buildForm, fillForm, readForm } from "./form.js";
import { listed } from "./format.js";
import { askForKey, closeKeyForm, currentView, labelFrame, startFrame } from "./frame.js";
import { words } from "./language.js";
import { refusalText } from "./messages.js";
import { showModel } from "./model.js";
import { showMonitoring } from "./monitoring.js";

const TYPING_PAUSE_MS = 200;
const MODEL_CHECK_MS = 15_000;
const [MIN_RETRY_SECONDS, MAX_RETRY_SECONDS] = [2, 30];

let card = null;
let rates = null;
let timer = 0;
let running = new AbortController();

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
  schedule(update, delay);
}

async function update(signal) {
  if (!card) adopt(await fetchCard(signal));
  rates ??= await fetchRates(signal);
  const entries = readForm();
  const { reply, errors } = await predictOrFindErrors(entries, signal);
  if (reply.model.version !== card.version) {
    adopt(await fetchCard(signal));
    return askAgain(TYPING_PAUSE_MS);
  }
  if (errors.size) {
    annotateForm({ errors });
    showInvalid(card, errors);
  } else {
    const [answer] = reply.predictions;
    annotateForm({ estimates: estimatesOf(card, entries, answer), unused: answer.unused, warnings: answer.warning_details });
    showAnswer(card, answer, entries, rates);
  }
  setMessage(byId("trouble"), "");
  closeKeyForm();
  schedule(checkModel, MODEL_CHECK_MS);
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
  const lost = draw();
  if (previous) {
    setMessage(byId("change"), words.switched(card.version), lost.length > 0 && ` ${words.entriesLost(listed(lost))}`);
    showNoAnswer(words.modelChanged);
  }
  return true;
}

/** Draws all that follows from the model and the language. Returns the labels of the entries that were lost. */
function draw() {
  const lost = buildForm(card, askAgain);
  labelFrame(card);
  showModel(card);
  showFeed(card);
  refreshView();
  return lost;
}

function refreshView() {
  if (card && currentView() === "monitoring") showMonitoring(card);
}

function showFailure(error) {
  const { status, retryAfter } = error instanceof Problem ? error : {};
  const willRetry = ![400, 401, 413, 422].includes(status);
  const reason = () => [reasonFor(error), willRetry && ` ${words.keepsTrying}`];
  annotateForm();
  showNoAnswer(reason());
  if (status === 401) askForKey();
  else closeKeyForm();
  // Where the form is on show, the reason already stands in the place of the answer.
  setMessage(byId("trouble"), status !== 401 && byId("patient-view").hidden ? reason() : "");
  if (willRetry) schedule(update, 1000 * Math.min(MAX_RETRY_SECONDS, Math.max(MIN_RETRY_SECONDS, retryAfter || 0)));
}

function clearForm() {
  fillForm(new Map());
  askAgain();
}

startFrame({
  onKey: () => schedule(update),
  onView: refreshView,
  onLanguage() {
    if (card) draw();
    askAgain();
  },
});
startFeed((entries) => {
  fillForm(entries);
  location.hash = "patient";
  askAgain();
});
byId("days").addEventListener("input", refreshView);
byId("record").addEventListener("input", () => askAgain(TYPING_PAUSE_MS));
byId("record").addEventListener("submit", (event) => event.preventDefault());
byId("level").addEventListener("input", () => askAgain());
byId("dismiss").addEventListener("click", () => setMessage(byId("change"), ""));
byId("clear").addEventListener("click", clearForm);
// On a shared computer, the Back button must not bring the last patient back.
addEventListener("pagehide", () => {
  clearForm();
  clearFeed();
  annotateForm();
  showNoAnswer(words.formCleared);
});
schedule(update);
