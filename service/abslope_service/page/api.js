// Calls to the service. Addresses are relative, so the page also works under a proxy's prefix.

const TIMEOUT_MS = 15_000;

let key = "";

/** A call that failed. Its status is 0 if no answer from the service arrived. */
export class Problem extends Error {
  constructor(status, { detail = "", field = null } = {}, retryAfter = 0) {
    super(detail.replace(/^record 0: /, ""));
    Object.assign(this, { status, field, retryAfter });
  }

  /** Which of the names is at fault, if that is certain. The service cuts a long name short. */
  culprit(names) {
    if (names.includes(this.field)) return this.field;
    const matches = this.field?.endsWith("…") ? names.filter((name) => name.startsWith(this.field.slice(0, -1))) : [];
    return matches.length === 1 ? matches[0] : undefined;
  }
}

export function useKey(text) {
  key = text;
}

export const hasKey = () => key !== "";

export const fetchCard = (signal) => call("v1/model", signal);

export function fetchPrediction(entries, level, signal) {
  return call("v1/predict", signal, {
    method: "POST",
    // Half-typed values and made-up examples say nothing about the patients that the service sees.
    headers: { "Content-Type": "application/json", "Abslope-Drift": "skip" },
    body: JSON.stringify({ records: [Object.fromEntries(entries)], level, distribution: true }),
  });
}

/** Never returns once `signal` is aborted, so a late reply cannot overwrite a newer one. */
async function call(path, signal, request = {}) {
  const response = await fetch(path, {
    ...request,
    headers: { ...request.headers, ...(key && { Authorization: `Bearer ${key}` }) },
    cache: "no-store",
    signal: AbortSignal.any([signal, AbortSignal.timeout(TIMEOUT_MS)]),
  }).catch(() => null);
  const reply = await response?.json().catch(() => null);
  signal.throwIfAborted();
  if (!response || (response.ok && !reply)) throw new Problem(0);
  if (!response.ok) throw new Problem(response.status, reply ?? {}, Number(response.headers.get("Retry-After")));
  return reply;
}
