// A dashboard's calls, typed by openapi-typescript.

import createClient from "openapi-fetch";
import type { components, paths } from "./generated/schema.js";

export async function calls(baseUrl: string, key: string) {
  const client = createClient<paths>({ baseUrl, headers: { Authorization: `Bearer ${key}` } });
  const patient: components["schemas"]["PatientRecord"] = { Age: 54, HR: 118, SBP: "85", Lactate: null };

  const plain = await client.POST("/v1/predict", { body: { records: [patient] } });
  const board = await client.POST("/v1/predict", {
    params: { header: { "Abslope-Drift": "skip" } },
    body: {
      records: [{ ...patient, bed: 4 }, { Temp: 98.6 }],
      ids: ["a1", "a2"],
      on_error: "record",
      ignore: ["bed"],
      explain: true,
    },
  });
  const refused = await client.POST("/v1/predict", { body: { records: [{ Temp: 98.6 }] } });
  const card = await client.GET("/v1/model");

  const [first] = plain.data!.predictions;
  const risk: number | undefined = "error" in first ? undefined : first.risk_below["100"];
  return {
    risk,
    board: board.data!.predictions.map((one) => [one.id, "error" in one ? one.error.field : one.evidence![0].effect]),
    refused: refused.error?.field,
    version: card.data!.version,
  };
}

export function mistakes(client: ReturnType<typeof createClient<paths>>) {
  // @ts-expect-error: a request needs its records
  client.POST("/v1/predict", { body: {} });
  // @ts-expect-error: there is no such policy
  client.POST("/v1/predict", { body: { records: [], on_error: "skip" } });
}
