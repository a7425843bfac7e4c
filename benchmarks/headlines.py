"""How often a report's headline calls a sound model faulty, and how often it names a real fault.

The demonstration model is validated on fresh simulated patients, as they are and with a fault put in.
With --evaluations, `evaluate` is also run on that many fresh tables of each size, which is slow.
"""

import argparse
from dataclasses import replace

import numpy as np

import abslope
from abslope.demo import demo_model
from abslope.evaluation.verdict import judge

CENTRES = np.array(["A", "B", "C", "D"])
# Each fault changes the true counts, and has the words that its headline must hold.
FAULTS = {
    "counts 30 lower": (lambda y, centre, noise: y - 30, ("on this table", "too high")),
    "one centre of four 68 higher": (
        lambda y, centre, noise: y + 68 * (centre == "D"),
        ("centre is D", "too low"),
    ),
    "noise of SD 60 added": (lambda y, centre, noise: y + 60 * noise, ("not calibrated",)),
}


def fresh(rows: int, seed: int) -> abslope.Dataset:
    table = abslope.synthetic_cohort(rows, seed=1000 + seed)
    return replace(table, groups=CENTRES[np.arange(rows) % 4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10, help="fresh tables of each size")
    parser.add_argument("--fault-runs", type=int, default=3)
    parser.add_argument("--evaluations", type=int, default=0)
    parser.add_argument("--rows", type=int, nargs="+", default=[400, 6000])
    options = parser.parse_args()
    model = demo_model()

    def headline(table: abslope.Dataset) -> str:
        return abslope.validate(model, table, by="centre", progress=lambda _: None).verdict.headline

    def report(what: str, headlines: list[str], words: tuple[str, ...], show: bool) -> None:
        hits = [each for each in headlines if all(word in each for word in words)]
        if headlines:
            print(
                f"{what}: {len(hits)} of {len(headlines)}", *(hits if show else ()), sep="\n    ", flush=True
            )

    for rows in options.rows:
        sound = [headline(fresh(rows, seed)) for seed in range(options.runs)]
        report(f"validate, {rows} rows, sound but called faulty", sound, ("not calibrated",), True)
        for name, (spoil, words) in FAULTS.items():
            headlines = []
            for seed in range(options.fault_runs):
                table, noise = fresh(rows, seed), np.random.default_rng(seed).normal(size=rows)
                headlines.append(headline(replace(table, y=spoil(table.y, table.groups, noise))))
            report(f"validate, {rows} rows, {name}, named", headlines, words, False)
        quick = {"splits": 5, "competitors": (), "compare_interactions": False, "n_jobs": 1}
        results = (abslope.evaluate(fresh(rows, seed), **quick) for seed in range(options.evaluations))
        evaluated = [judge(result).headline for result in results]
        report(f"evaluate, {rows} rows, called faulty", evaluated, ("not calibrated",), True)


if __name__ == "__main__":
    main()
