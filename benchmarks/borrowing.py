"""Small tables and borrowing: the skill on a hospital's other patients, as a mean over draws.

    python benchmarks/borrowing.py FOLDER [--draws 4] [--only curve,centres,shifts,useless,column,speed]

FOLDER holds `physionet2012.csv`, the source's table, and `eicu.csv`, the local one. Every model is trained by
`train_model` and answers through `Model.forecast`. Skill is the mean over the thresholds 50, 100 and 150.
"""

import argparse
import resource
import time
from dataclasses import replace
from pathlib import Path

import boosting
import msgspec
import numpy as np

import abslope
from abslope.data.compatibility import as_read_by
from abslope.schema.variables import Variable
from abslope.scoring.answering import answer_rows

RENAMES = {
    "plt": "Platelet",
    "alb": "Albumin",
    "bicar": "HCO3",
    "bili": "Bilirubin",
    "crea": "Creatinine",
    "dbp": "NIDiasABP",
    "glu": "Glucose",
    "map": "NIMAP",
    "o2sat": "SaO2",
    "pco2": "PaCO2",
    "po2": "PaO2",
    "resp": "RespRate",
    "sbp": "NISysABP",
    "sex": "Gender",
}


def local_table(folder, source):
    """Read the local table under the source's names. Its FiO2 is in percent, and its sex is a word."""
    import pandas as pd

    frame = pd.read_csv(folder / "eicu.csv").rename(columns=RENAMES)
    frame = frame.assign(fio2=frame["fio2"] / 100, Gender=frame["Gender"].map({"Female": 0, "Male": 1}))
    names = {variable.name.lower(): variable.name for variable in source.schema.variables}
    return abslope.load_dataset(frame.rename(columns=names), target="Platelet")


def split(table, size, draw):
    order = np.random.default_rng(draw).permutation(len(table.y))
    return table.take(order[:size]), table.take(order[size : size + 4000])


def answers(model, table):
    return answer_rows(model, as_read_by(model.schema, table), samples=250)


def skill(model, table):
    return answers(model, table).mean_skill()


def show(title, rows):
    means = {key: np.mean([row[key] for row in rows]) for key in rows[0]}
    print(f"{title:34}", "  ".join(f"{key} {mean:.3g}" for key, mean in means.items()), flush=True)


def curve(source, whole, local, draws):
    for size in (30, 100, 400, 1200):
        rows = []
        for train, test in (split(local, size, draw) for draw in draws):
            models = source, abslope.train_model(train), abslope.train_model(train, sources=[source])
            rows.append(
                {k: skill(m, test) for k, m in zip(("source", "alone", "borrowed"), models, strict=True)}
            )
        show(f"{size} local patients", rows)


def centres(source, whole, local, draws):
    rows = []
    for train, test in (split(whole, 2400, draw) for draw in draws):
        own, *others = (train.take(part) for part in np.arange(2400).reshape(6, 400))
        models = {"one centre": abslope.train_model(own), "pooled rows": abslope.train_model(train)}
        models["by files"] = abslope.train_model(own, sources=[abslope.train_model(each) for each in others])
        rows.append({name: skill(model, test) for name, model in models.items()})
        rows[-1]["ratio"] = rows[-1]["by files"] / rows[-1]["pooled rows"]
    show("six centres of 400", rows)


def shifts(source, whole, local, draws):
    risk = answers(source, local).risks[:, -1]
    sicker = np.random.default_rng(0).random(len(risk)) < np.clip(risk / np.quantile(risk, 0.7), 0, 1)
    tables = {
        "counts a quarter lower": replace(local, y=local.y * 0.75),
        "counts a quarter higher": replace(local, y=local.y * 1.25),
        "a sicker case mix": local.take(sicker),
    }
    for name, table in tables.items():
        rows = []
        for train, test in (split(table, 400, draw) for draw in draws):
            found = answers(abslope.train_model(train, sources=[source]), test)
            ratios = found.risks.sum(axis=0) / found.events.sum(axis=0)
            rows.append(
                {"E/O 100": ratios[1], "E/O 150": ratios[2], "coverage": found.coverage(0.9).observed.value}
            )
        show(name, rows)


def useless(source, whole, local, draws):
    """This source has learnt strong effects, but of the wrong columns."""
    numbers = np.flatnonzero([variable.kind == "number" for variable in whole.schema.variables])
    X = whole.X[:3000].copy()
    for ours, theirs in zip(numbers, np.roll(numbers, 7), strict=True):
        ranks = np.argsort(np.argsort(whole.X[:3000, theirs])) / np.sum(~np.isnan(whole.X[:3000, theirs]))
        X[:, ours] = np.where(ranks < 1, np.nanquantile(whole.X[:, ours], ranks.clip(0, 1)), np.nan)
    wrong, rows = abslope.train_model(replace(whole.take(np.arange(3000)), X=X)), []
    for train, test in (split(local, 400, draw) for draw in draws):
        models = {"alone": (), "useless": [wrong], "sound": [source], "both": [wrong, source]}
        rows.append(
            {name: skill(abslope.train_model(train, sources=each), test) for name, each in models.items()}
        )
    show("a useless source, 400 patients", rows)


def column(source, whole, local, draws):
    marker = np.log(local.y) + np.log(local.y).std() * np.random.default_rng(0).normal(size=len(local.y))
    schema = msgspec.structs.replace(local.schema, variables=(*local.schema.variables, Variable("marker")))
    table, rows = replace(local, schema=schema, X=np.column_stack([local.X, marker])), []
    for train, test in (split(table, 1200, draw) for draw in draws):
        models = source, abslope.train_model(train), abslope.train_model(train, sources=[source])
        rows.append({k: skill(m, test) for k, m in zip(("source", "alone", "borrowed"), models, strict=True)})
    show("a strong new column, 1,200", rows)


def speed(source, whole, local, draws):
    def seconds(work):
        start = time.process_time()
        return work(), time.process_time() - start

    train, test = split(local, 400, 0)
    model, ours = seconds(lambda: abslope.train_model(train, sources=[source]))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    peer = seconds(lambda: boosting.fit(whole.X, whole.y, whole.schema.thresholds))[1]
    show("training on 400", [{"seconds": ours, "× the peer": ours / peer, "peak MB": megabytes}])

    five = [abslope.train_model(whole.take(np.arange(k, len(whole.y), 5)), form="flexible") for k in range(5)]
    pooled = abslope.train_model(train, sources=five)
    for title, result, peer in (("one source", model, source), ("five sources", pooled, five[0])):
        times = []
        for each in (peer, result):
            table = as_read_by(each.schema, test.take(np.arange(500)))
            records = [
                dict(zip((v.name for v in each.schema.variables), row, strict=True))
                for row in table.X.tolist()
            ]
            works = (
                lambda m=each, r=records: m.predict(r),
                lambda m=each, r=records: list(map(m.predict, r)),
            )
            times.append([min(seconds(work)[1] for _ in range(3)) for work in works])
        batch, single = np.divide(*times)
        show(f"rate with {title}", [{"× in a batch": batch, "× one by one": single}])


def main():
    parts = {part.__name__: part for part in (speed, curve, centres, shifts, useless, column)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=4)
    parser.add_argument("--only", default=",".join(parts))
    parser.add_argument("--source", type=Path, help="a model of physionet2012.csv, to save training it")
    arguments = parser.parse_args()
    whole = abslope.load_dataset(arguments.folder / "physionet2012.csv", target="Platelet")
    source = abslope.load_model(arguments.source) if arguments.source else abslope.train_model(whole)
    local = local_table(arguments.folder, source)
    for name in arguments.only.split(","):
        parts[name](source, whole, local, range(arguments.draws))


if __name__ == "__main__":
    main()
