"""Whether a feed's time and memory are linear in its size, up to the body limit.

    python benchmarks/feeds.py [--only monitor] [--runs 1]

Each shape is read and answered at an eighth of its largest size and at the largest that the limits allow.
The peer is the standard library's `json.loads` on the same bytes. Linear work keeps the growth near 1.
"""

import argparse
import json
import time
import tracemalloc
from datetime import UTC, datetime, timedelta

import msgspec

from abslope.data.cohort import synthetic_cohort
from abslope.training.train import train_model
from abslope_service.protocols.cds.call import read_call
from abslope_service.protocols.cds.card import cards
from abslope_service.protocols.fhir.answer import conclude
from abslope_service.protocols.fhir.assessment import risk_assessment
from abslope_service.protocols.fhir.bundle import MAX_RESOURCES
from abslope_service.settings import Settings
from abslope_service.web.strict_json import parse_json

NOW = datetime(2025, 1, 1, tzinfo=UTC)
MOST_GROWTH = 1.6


def ago(minutes):
    return (NOW - timedelta(minutes=minutes)).isoformat(timespec="seconds")


def measured(code, value, unit):
    return {
        "code": {"coding": [{"system": "http://loinc.org", "code": code}]},
        "valueQuantity": {"value": value, "unit": unit},
    }


def reading(index, minutes, visit="ed", code="8867-4", unit="/min"):
    return measured(code, 60 + index % 70, unit) | {
        "resourceType": "Observation",
        "id": f"o{index}",
        "status": "final",
        "effectiveDateTime": ago(minutes),
        "encounter": {"reference": f"Encounter/{visit}"},
    }


def visit(name, minutes, **more):
    period = {"start": ago(minutes)}
    return {"resourceType": "Encounter", "id": name, "class": {"code": "EMER"}, "period": period, **more}


def dose(index):
    return {
        "resourceType": "MedicationAdministration",
        "id": f"d{index}",
        "status": "completed",
        "medicationCodeableConcept": {"text": "Lactated Ringer's"},
        "effectiveDateTime": ago(index % 300),
        "dosage": {"dose": {"value": 0.1, "unit": "mL"}},
    }


SHAPES = {
    "monitor": lambda n: [reading(i, i % 300) for i in range(n)],
    "lifetime": lambda n: [
        each for i in range(n) for each in (visit(f"e{i}", 1500 * i), reading(i, 1500 * i, f"e{i}"))
    ],
    "chain": lambda n: [
        visit(f"e{i}", i % 300, partOf={"reference": f"Encounter/e{i + 1}"}) for i in range(n)
    ],
    "doses": lambda n: [dose(i) for i in range(n)],
    "counts": lambda n: [reading(i, i % 300, code="777-3", unit="K/uL") for i in range(n)],
    "faults": lambda n: [
        reading(i, i % 300, code=f"{i}-0") if i % 2 else reading(i, 5, code="777-3") | {"component": {}}
        for i in range(n)
    ],
    "components": lambda n: [
        reading(0, 5, "e" * 20 * n) | {"component": [measured("8480-6", 90, f"u{i}") for i in range(n)]}
    ],
}


def body_of(resources):
    entries = [{"resource": each} for each in (visit("ed", 300), reading(-1, 299), *resources)]
    prefetch = {"observations": {"resourceType": "Bundle", "entry": entries}}
    call = {"hook": "patient-view", "hookInstance": "1", "context": {"patientId": "p"}, "prefetch": prefetch}
    return msgspec.json.encode(call)


def largest(shape):
    sample = shape(2000)
    by_bytes = 0.96 * Settings().max_body_bytes / len(body_of(sample))
    return int(2000 * min(by_bytes, (MAX_RESOURCES - 10) / len(sample)))


def answer(body, model):
    """All that either route does, and both of their replies."""
    case = read_call(parse_json(body), model, NOW.timestamp())
    concluded = conclude(case, model, *model.predict(case.records))
    return msgspec.json.encode([cards(concluded), risk_assessment(concluded)])


def seconds(work, runs):
    times = []
    for _ in range(runs):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def cost(body, model, runs):
    taken = seconds(lambda: answer(body, model), runs)
    tracemalloc.start()
    answer(body, model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return taken, peak


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=SHAPES)
    parser.add_argument("--runs", type=int, default=1)
    options = parser.parse_args()
    model = train_model(synthetic_cohort(rows=600), form="linear")
    print("| shape | MB | seconds | × json.loads | peak ÷ body | growth of time | growth of memory |")
    print("|---|---|---|---|---|---|---|")
    worst = 0.0
    for name in [options.only] if options.only else SHAPES:
        size = largest(SHAPES[name])
        small, full = (body_of(SHAPES[name](count)) for count in (size // 8, size))
        (small_time, small_peak), (taken, peak) = (cost(each, model, options.runs) for each in (small, full))
        peer = seconds(lambda body=full: json.loads(body), options.runs)
        growth = [ratio * len(small) / len(full) for ratio in (taken / small_time, peak / small_peak)]
        worst = max(worst, *growth)
        figures = f"{len(full) / 1e6:.1f} | {taken:.2f} | {taken / peer:.0f} | {peak / len(full):.0f}"
        print(f"| {name} | {figures} | {growth[0]:.2f} | {growth[1]:.2f} |", flush=True)
    print(f"The worst growth of the cost of a byte is {worst:.2f}; the target is at most {MOST_GROWTH}.")


if __name__ == "__main__":
    main()
