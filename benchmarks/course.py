"""What a course costs, and how often the rule on worsening fires.

    python benchmarks/course.py [--only speed|worsening] [--patients 2000] [--model FILE]

Speed: `POST /v1/course` for forty distinct times, beside `POST /v1/predict` for the same forty records.

Worsening: each patient of a synthetic cohort that the model has not seen keeps the same true values, and is
measured twice with independent noise. Every worsening is then a false alarm. In the last row the pulse truly
rises by 50 and the pressures fall by half.
"""

import argparse
import statistics
import time
from datetime import UTC, datetime, timedelta

import msgspec
import numpy as np
from fastapi.testclient import TestClient

import abslope
from abslope.course.judgement import worsened
from abslope.course.predict import CoursePlan
from abslope.demo import demo_model
from abslope.schema.relations import recovered_readings
from abslope_service.app import create_app
from abslope_service.settings import Settings

ARRIVAL = datetime(2026, 3, 1, 14, tzinfo=UTC)
MOST_COST, MOST_FALSE_ALARMS = 3, 1 / 50
NOISE = {"HR": 5, "SBP": 8, "DBP": 6, "Temp": 0.2, "Lactate": 0.3, "Hb": 0.4}
"""The standard deviation of one reading about the patient's true value."""
VITALS = ("HR", "SBP", "DBP")


def reading(name, value, minutes):
    return {"name": name, "value": value, "time": (ARRIVAL + timedelta(minutes=minutes)).isoformat()}


def monitor(minutes, random):
    usual = {"HR": 105, "SBP": 105, "DBP": 62}
    return [
        reading(name, round(random.normal(usual[name], NOISE[name])), minute)
        for minute in minutes
        for name in VITALS
    ]


def speed(model):
    random = np.random.default_rng(0)
    print("| distinct times | course, ms | batch of the same records, ms | ratio |\n|---|---|---|---|")
    with TestClient(create_app(Settings(access_log=False), model)) as client:

        def seconds(path, body):
            start = time.process_time()
            client.post(path, content=body).raise_for_status()
            return time.process_time() - start

        for count, runs in ((40, 31), (1440, 3)):
            readings = monitor(range(-10, count - 10), random)
            course = {"record": {"Age": 56}, "arrival": ARRIVAL.isoformat(), "readings": readings}
            track = CoursePlan(model, readings, {"Age": 56}, ARRIVAL, None, abslope.PredictOptions()).track
            bodies = {"/v1/course": course, "/v1/predict": {"records": track.records}}
            bodies = {path: msgspec.json.encode(body) for path, body in bodies.items()}
            timings = [[seconds(*each) for each in bodies.items()] for _ in range(runs)]
            ours, peer = map(statistics.median, zip(*timings, strict=True))
            print(f"| {count:,} | {1000 * ours:.1f} | {1000 * peer:.1f} | {ours / peer:.2f} |", flush=True)
    print(f"The target is at most {MOST_COST} for forty times.\n")


def patients(count):
    cohort = abslope.synthetic_cohort(rows=count, seed=8)
    values = np.hstack([cohort.X, recovered_readings(cohort.schema, cohort.X, cohort.readings)])
    names = [variable.name for variable in cohort.schema.inputs]
    rows = (dict(zip(names, row, strict=True)) for row in values.tolist())
    return [{name: value for name, value in row.items() if value == value} for row in rows]


def share_worsening(model, truths, signs, untimed, noise=1.0, collapse=False):
    random, records = np.random.default_rng(1), []
    for truth in truths:
        readings = []
        for minutes in (2, 42):
            for name in (sign for sign in signs if sign in truth):
                value, variable = truth[name], model.reader.resolve(name)
                if collapse and minutes > 2 and name in VITALS:
                    value = value + 50 if name == "HR" else value / 2
                # A pulse or a pressure of 0 is a state, and no measurement with noise.
                value = value and random.normal(value, noise * NOISE[name])
                readings.append(reading(name, min(max(value, variable.minimum), variable.maximum), minutes))
        record = {name: truth[name] for name in untimed if name in truth}
        records += CoursePlan(model, readings, record, ARRIVAL, None, abslope.PredictOptions()).records
    answers = model.predict(records)
    pairs = (slice(start, start + 2) for start in range(0, len(records), 2))
    return np.mean([bool(worsened(model.schema, records[pair], answers[pair])) for pair in pairs])


def worsening(model, count):
    truths = [each for each in patients(count) if each.keys() >= set(VITALS)]
    shocked = [each for each in truths if each["SBP"] < 90]
    rest = ("Age", "VE", "RBC", "Time.amb", "HR.amb", "SBP.amb", "DBP.amb", "Hb.amb", "HR.max", "SBP.min")
    print("| patients | count | vital signs alone | the whole record |\n|---|---|---|---|")
    for title, group, options in (
        ("Steady", truths, {}),
        ("Steady, with 1.5 times the noise", truths, {"noise": 1.5}),
        ("Steady, and systolic pressure under 90", shocked, {}),
        ("Collapsing", truths, {"collapse": True}),
    ):
        shares = (
            share_worsening(model, group, *each, **options) for each in ((VITALS, ["Age"]), (NOISE, rest))
        )
        print(f"| {title} | {len(group):,} | {' | '.join(f'{share:.1%}' for share in shares)} |", flush=True)
    print(f"The target for steady patients is at most {MOST_FALSE_ALARMS:.0%}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=("speed", "worsening"))
    parser.add_argument("--patients", type=int, default=2000)
    parser.add_argument("--model", help="a model file; by default, the demonstration model")
    options = parser.parse_args()
    model = abslope.load_model(options.model) if options.model else demo_model()
    if options.only != "worsening":
        speed(model)
    if options.only != "speed":
        worsening(model, options.patients)


if __name__ == "__main__":
    main()
