// Keeps the answer in step with the form and with the model that the service runs.

import { markAnswerStale, showAnswer, showInvalid, showNoAnswer } from "./answer.js";
import { fetchCard, fetchPrediction, Problem } from "./api.js";
import { byId, setMessage } from "./dom.js";
import { estimatesOf } from "./estimates.js";
import { annotateForm, buildForm, fillForm, readForm } from "./form.js";
import { listed } from "./format.js";
import { askForKey, closeKeyForm, labelFrame, startFrame } from "./frame.js";
import { showModel } from "./model.js";

const TYPING_PAUSE_MS = 200;
const MODEL_CHECK_MS = 15_000;
const [MIN_RETRY_SECONDS, MAX_RETRY_SECONDS] = [2, 30];

let card = null;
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
  const entries = readForm();
  const { reply, errors } = await predictOrFindErrors(entries, signal);
  if (reply.model.version !== card.version) {
    adopt(await fetchCard(signal));
    return askAgain(TYPING_PAUSE_MS);
  }
  if (errors.size) {
    annotateForm({ errors });
    showInvalid(errors);
  } else {
    annotateForm({ estimates: estimatesOf(card, entries, reply.predictions[0]) });
    showAnswer(card, reply.predictions[0]);
  }
  setMessage(byId("trouble"), "");
  closeKeyForm();
  schedule(checkModel, MODEL_CHECK_MS);
}

/** The service alone judges entries, and names one fault at a time: ask again without it to find them all. */
async function predictOrFindErrors(entries, signal) {
  const [remaining, errors] = [new Map(entries), new Map()];
  for (;;) {
    try {
      return { reply: await fetchPrediction(remaining, Number(byId("level").value), signal), errors };
    } catch (problem) {
      const name = problem instanceof Problem && problem.culprit([...remaining.keys()]);
      if (!remaining.delete(name)) throw problem;
      errors.set(name, problem.message);
    }
  }
}

async function checkModel(signal) {
  if (adopt(await fetchCard(signal))) askAgain();
  else schedule(checkModel, MODEL_CHECK_MS);
}

/** Shows a model unless it is the one on show already, and says whether it was new. */
function adopt(latest) {
  if (latest.version === card?.version) return false;
  const lost = buildForm(latest, askAgain);
  if (card) {
    const dropped = lost.length ? ` Your entries for ${listed(lost)} do not fit it and were removed.` : "";
    setMessage(byId("change"), `The service has switched to model ${latest.version}.${dropped}`);
    showNoAnswer("The model has changed.");
  }
  card = latest;
  labelFrame(card);
  showModel(card);
  return true;
}

function showFailure(error) {
  const { status, retryAfter } = error instanceof Problem ? error : {};
  const willRetry = ![400, 401, 413, 422].includes(status);
  const reason = `${reasonFor(error)}${willRetry ? " This page keeps trying." : ""}`;
  annotateForm();
  showNoAnswer(reason);
  if (status === 401) askForKey();
  else closeKeyForm();
  // Where the form is on show, the reason already stands in the place of the answer.
  setMessage(byId("trouble"), status !== 401 && byId("patient-view").hidden ? reason : "");
  if (willRetry) schedule(update, 1000 * Math.min(MAX_RETRY_SECONDS, Math.max(MIN_RETRY_SECONDS, retryAfter || 0)));
}

function reasonFor(error) {
  if (!(error instanceof Problem)) {
    reportError(error);
    return "The page could not show the reply.";
  }
  if (error.status === 0) return "The service cannot be reached.";
  const detail = error.message ? `: ${error.message.replace(/\.$/, "")}` : ` (status ${error.status})`;
  return `${error.status === 503 ? "Not available yet" : "The request failed"}${detail}.`;
}

function clearForm() {
  fillForm(new Map());
  askAgain();
}

startFrame(() => schedule(update));
byId("record").addEventListener("input", () => askAgain(TYPING_PAUSE_MS));
byId("record").addEventListener("submit", (event) => event.preventDefault());
byId("level").addEventListener("input", () => askAgain());
byId("dismiss").addEventListener("click", () => setMessage(byId("change"), ""));
byId("clear").addEventListener("click", clearForm);
// On a shared computer, the Back button must not bring the last patient back.
addEventListener("pagehide", () => {
  clearForm();
  annotateForm();
  showNoAnswer("The form was cleared.");
});
schedule(update);
