// The same calls, through the class that swagger-typescript-api generates.

import { Api, type PatientRecord, type Problem } from "./generated/api.js";

export async function calls(baseUrl: string, key: string) {
  const { v1 } = new Api({ baseUrl, securityWorker: () => ({ headers: { Authorization: `Bearer ${key}` } }) });
  const patient: PatientRecord = { Age: 54, HR: 118, SBP: "85", Lactate: null };

  const plain = await v1.predict({ records: [patient] });
  const board = await v1.predict({
    records: [{ ...patient, bed: 4 }, { Temp: 98.6 }],
    ids: ["a1", "a2"],
    on_error: "record",
    ignore: ["bed"],
    explain: true,
  });
  const refused = await v1.predict({ records: [{ Temp: 98.6 }] }).then(
    () => undefined,
    (reply: { error: Problem }) => reply.error.field,
  );
  const card = await v1.describeModel();

  const [first] = plain.data.predictions;
  const risk: number | undefined = "error" in first ? undefined : first.risk_below["100"];
  return {
    risk,
    board: board.data.predictions.map((one) => [one.id, "error" in one ? one.error.field : one.evidence![0].effect]),
    refused,
    version: card.data.version,
  };
}

export function mistakes({ v1 }: Api<unknown>) {
  // @ts-expect-error: a request needs its records
  v1.predict({});
  // @ts-expect-error: there is no such policy
  v1.predict({ records: [], on_error: "skip" });
}
