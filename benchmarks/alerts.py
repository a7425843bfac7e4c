"""How often the sequential test raises an alarm on a sound model, and how soon on one that has gone wrong.

    python benchmarks/alerts.py [--runs 1000] [--table FILE --target NAME] [--model FILE]

A model answers patients that it has not seen, who are drawn with replacement into simulated years. The test
is looked at after every outcome. The exit status is 1 if a target is missed.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import abslope
from abslope.arrays import Floats
from abslope.model.marginalisation.forecast import Forecast
from abslope.schema.records import Encoded
from abslope.scoring.sequential import current_alarm, first_alarm, outcome_scores
from abslope_service.console import show, show_table

MOST_FALSE_ALARMS = {400: 0.05, 4000: 0.1}
"""By the patients in a year, this is the share of a sound model's years that may have an alarm."""
QUARTER_LOWER, MOST_DELAY, MOST_ERROR = "counts a quarter lower", 50, 20
BEFORE, AFTER, UNTIL_REPAIR = 200, 1500, 100
LEVEL = np.array([0.9])


def faults(forecast: Forecast, truth: Floats, rng: np.random.Generator) -> dict[str, Floats]:
    """Return the true values after each kind of change."""
    prediction, low = forecast.prediction, truth < forecast.lower
    # As many again fall below the interval, as far as a random one of those who are there already.
    falls = ~low & (rng.random(len(truth)) < low.sum() / (~low).sum())
    depths = rng.choice((truth / forecast.lower)[low], len(truth))
    return {
        QUARTER_LOWER: truth * 0.75,
        "counts a third higher": truth * 4 / 3,
        "doubled spread": np.maximum(prediction + 2 * (truth - prediction), 0),
        "doubled low tail": np.where(falls, forecast.lower * depths, truth),
    }


def follow(sound: Floats, changed: Floats, rng: np.random.Generator) -> tuple[float, float, float]:
    """Return the outcomes until the alarm, the error of `since`, and those from a repair to its end."""
    scores = np.concatenate([rng.choice(sound, BEFORE), rng.choice(changed, AFTER)])
    if (position := first_alarm(scores, LEVEL)) is None:
        return np.inf, np.inf, np.inf
    if position < BEFORE:  # False alarms are counted apart.
        return follow(sound, changed, rng)
    raised = position + 1
    alarm = current_alarm(scores[:raised], LEVEL)
    assert alarm is not None
    mended = min(raised + UNTIL_REPAIR, len(scores))
    repaired = np.concatenate([scores[:mended], rng.choice(sound, AFTER)])
    ended = next((n for n in range(0, AFTER, 10) if not current_alarm(repaired[: mended + n], LEVEL)), np.inf)
    return raised - BEFORE, abs(alarm.start - BEFORE), ended


def unseen_patients(options: argparse.Namespace) -> tuple[Forecast, Floats]:
    if options.table:
        table = abslope.load_dataset(options.table, target=options.target)
        order = np.random.default_rng(0).permutation(len(table.y))
        training, unseen = table.take(order[::2]), table.take(order[1::2])
    else:
        training, unseen = abslope.synthetic_cohort(), abslope.synthetic_cohort(rows=20_000, seed=1)
    model = abslope.load_model(options.model) if options.model else abslope.train_model(training)
    return model.forecast(Encoded(unseen.X)), unseen.y


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--table", type=Path, help="train on half of this table, and not on the cohort")
    parser.add_argument("--target")
    parser.add_argument("--model", type=Path, help="one trained on those patients, to save training it")
    options = parser.parse_args()
    (forecast, truth), rng = unseen_patients(options), np.random.default_rng(0)

    def scores_of(values: Floats) -> Floats:
        return outcome_scores(values, forecast.prediction, forecast.lower, forecast.upper, LEVEL)

    sound, met, rows = scores_of(truth), True, []
    for patients, most in MOST_FALSE_ALARMS.items():
        years = (rng.choice(sound, patients) for _ in range(options.runs))
        share = np.mean([first_alarm(year, LEVEL) is not None for year in years])
        show(f"A sound model alarms in {share:.1%} of years of {patients:,} patients (at most {most:.0%}).")
        met &= bool(share <= most)
    for name, values in faults(forecast, truth, rng).items():
        changed = scores_of(values)
        runs = np.array([follow(sound, changed, rng) for _ in range(options.runs // 2)])
        delay, error, ended = np.quantile(runs, 0.5, axis=0, method="lower")
        late = np.quantile(runs[:, 0], 0.9, method="higher")
        rows.append(
            [
                name,
                *(f"{n:.0f}" for n in (delay, late, error, ended)),
                f"{np.mean(runs[:, 1] <= MOST_ERROR):.0%}",
            ]
        )
        met &= name != QUARTER_LOWER or (delay <= MOST_DELAY and error <= MOST_ERROR)
    titles = [
        "median delay",
        "90% by",
        "median error of since",
        "ends after repair",
        f"since within {MOST_ERROR}",
    ]
    show_table(["change; in outcomes", *titles], rows)
    show("\nTargets met." if met else "\nA target is MISSED.")
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
