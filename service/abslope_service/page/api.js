// Calls to the service. Addresses are relative, so the page also works under a proxy's prefix.

import { english } from "./dom.js";
import { words } from "./language.js";

const TIMEOUT_MS = 15_000;
// A large Bundle, or a ledger of a million entries, takes longer on a busy machine.
const LONG_TIMEOUT_MS = 120_000;

let key = "";

/** A call that failed. Its status is 0 if no answer from the service arrived. */
export class Problem extends Error {
  constructor(status, { detail = "", field = null, code } = {}, retryAfter = 0) {
    super(detail.replace(/^record 0: /, ""));
    Object.assign(this, { status, field, code, retryAfter });
  }

  /** Returns the name that the service refused, if that is certain. The service truncates a long name. */
  culprit(names) {
    if (names.includes(this.field)) return this.field;
    const matches = this.field?.endsWith("…") ? names.filter((name) => name.startsWith(this.field.slice(0, -1))) : [];
    return matches.length === 1 ? matches[0] : undefined;
  }
}

/** Why a call failed, as content for an element. */
export function reasonFor(error) {
  if (!(error instanceof Problem)) {
    reportError(error);
    return [words.cannotShow];
  }
  if (error.status === 0) return [error.code === "timeout" ? words.tookTooLong : words.unreachable];
  if (error.code === "missing_scope") return [words.keyLacksScope];
  if (error.status === 504) return [words.tookTooLong];
  const lead = words.labelled(error.status === 503 ? words.notAvailable : words.requestFailed, "");
  return [lead, error.message ? english(error.message.replace(/\.$/, "")) : words.status(error.status), "."];
}

export function useKey(text) {
  key = text;
}

export const hasKey = () => key !== "";

export const fetchCard = (signal) => call("v1/model", signal);

export const fetchDrift = (signal) => call("v1/drift", signal);

export const fetchPerformance = (days, signal) => call(`v1/performance?days=${days}&by=caller`, signal, {}, LONG_TIMEOUT_MS);

/** `body` is the text or the file of a Bundle or a hook call. */
export const fetchInspection = (body, replay, signal) =>
  call(`v1/fhir/inspect?replay=${replay}`, signal, { method: "POST", body }, LONG_TIMEOUT_MS);

export const fetchPrediction = (entries, level, signal) =>
  explained("v1/predict", { records: [Object.fromEntries(entries)], level }, signal);

export const fetchCourse = ({ record, arrival, readings }, level, signal) =>
  explained("v1/course", { record, arrival, readings, level }, signal);

async function explained(path, body, signal) {
  const ask = (explain) => call(path, signal, {
    method: "POST",
    // Half-typed values and made-up examples say nothing about the patients that the service sees.
    headers: { "Abslope-Drift": "skip" },
    body: JSON.stringify({ ...body, distribution: true, explain }),
  });
  try {
    return await ask(true);
  } catch (problem) {
    // An explanation can be past the service's limit on work where the answer is not.
    if (problem.status === 422 && ["records", "readings"].includes(problem.field)) return ask(false);
    throw problem;
  }
}

/** Never returns once `signal` is aborted, so a late reply cannot overwrite a newer one. */
async function call(path, signal, request = {}, timeoutMs = TIMEOUT_MS) {
  const deadline = new AbortController();
  const timer = setTimeout(() => deadline.abort(), timeoutMs);
  const response = await fetch(path, {
    ...request,
    headers: { "Content-Type": "application/json", ...request.headers, ...(key && { Authorization: `Bearer ${key}` }) },
    cache: "no-store",
    signal: AbortSignal.any([signal, deadline.signal]),
  }).catch(() => null);
  const reply = await response?.json().catch(() => null);
  clearTimeout(timer);
  signal.throwIfAborted();
  if (!response || (response.ok && !reply)) throw new Problem(0, { code: deadline.signal.aborted ? "timeout" : "unreachable" });
  if (response.ok) return reply;
  // The FHIR routes refuse with an OperationOutcome.
  const problem = reply?.issue ? { detail: reply.issue[0].diagnostics } : reply ?? {};
  throw new Problem(response.status, problem, Number(response.headers.get("Retry-After")));
}
