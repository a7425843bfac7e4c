"""`abslope retrain`: one run of the retraining job, or one after another on a schedule."""

from __future__ import annotations

import re
import shlex
import signal
import sys
import time
import traceback
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from abslope.errors import AbslopeError, InputError
from abslope.store import Store
from abslope.wording import listed
from abslope_service.cli import options as shared
from abslope_service.cli.models import StoreFolder
from abslope_service.cli.reading import Reading, TableFiles
from abslope_service.console import SYNTHETIC_MARK, say, show, show_json, show_table, warn

if TYPE_CHECKING:
    from abslope.retraining.gate import ModelScores
    from abslope.retraining.job import GateDecision

REFUSED = 3
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_LONGEST_PAUSE = 366 * _SECONDS["d"]

AllowChanges = Annotated[
    bool, typer.Option("--allow-changes", help="Accept lost inputs, or a change in what the table holds.")
]
Hold = Annotated[
    bool,
    typer.Option(
        "--hold/--no-hold", help="Store a candidate that passes, and leave its promotion to a person."
    ),
]
Alone = Annotated[bool, typer.Option("--alone", help="Drop the sources that earlier runs kept with --from.")]
Every = Annotated[
    str | None,
    typer.Option(metavar="DURATION", help="Run now, then again after each pause, such as 30m, 6h or 1d."),
]


@shared.with_groups
def retrain(
    files: TableFiles,
    folder: StoreFolder,
    reading: Reading,
    options: shared.Training,
    jobs: shared.Jobs = None,
    allow_changes: AllowChanges = False,
    hold: Hold = False,
    alone: Alone = False,
    every: Every = None,
    as_json: shared.AsJson = False,
) -> None:
    """Train a candidate, and make it live if it passes the gate. Exits with 3 if it does not."""
    pause = None if every is None else parse_duration(every)
    if pause and allow_changes:
        raise InputError(
            "--allow-changes is for one run that you have looked into; it cannot go with --every"
        )
    if alone and options.sources:
        raise InputError("give either --from or --alone, not both")
    if pause:
        signal.signal(signal.SIGTERM, _stop_schedule)
        folder.mkdir(parents=True, exist_ok=True)  # The first run may fail, and needs a place for its record.

    def run() -> GateDecision:
        from abslope.retraining.job import learnt_schema, retrain
        from abslope.retraining.records import kept_sources, recording_failure

        store, named = Store(folder), () if alone else options.sources or None
        with recording_failure(store):
            sources = kept_sources(store) if named is None else named
            dataset = reading.load(files, learnt=learnt_schema(store, allow_changes), sources=sources)
        decision = retrain(
            dataset,
            options,
            store,
            allow_changes=allow_changes,
            hold=hold,
            progress=say,
            n_jobs=jobs,
            sources=named,
        )
        _report(decision, folder, as_json)
        return decision

    if pause:
        _repeat(run, pause)
    if run().status == "refused":
        raise typer.Exit(REFUSED)


def parse_duration(text: str) -> float:
    match = re.fullmatch(r"([0-9]+(?:\.[0-9]+)?)([smhdw])", text.strip())
    seconds = float(match[1]) * _SECONDS[match[2]] if match else 0.0
    if not 1 <= seconds <= _LONGEST_PAUSE:
        raise InputError(f"--every takes a duration from 1s to 366d, such as 30m, 6h or 1d, not {text!r}")
    return seconds


def _repeat(run: Callable[[], GateDecision], pause: float) -> NoReturn:
    while True:
        say(f"Retraining at {datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC")
        try:
            run()
        except (AbslopeError, OSError) as error:  # The next export may be sound, or the disk freed.
            say(f"error: {error}")
        except Exception:  # A restart would only meet the same export again, without the pause.
            traceback.print_exc()
        sys.stdout.flush()
        time.sleep(pause)


def _stop_schedule(number: int, frame: object) -> NoReturn:
    raise SystemExit(0)


def _report(decision: GateDecision, folder: Path, as_json: bool) -> None:
    for warning in decision.warnings:
        warn(warning)
    if decision.synthetic:
        warn(SYNTHETIC_MARK)
    if as_json:
        show_json(decision)
    else:
        show(_headline(decision))
        if decision.scores:
            show(f"It has {decision.scores}.")
            _show_side_by_side(decision.side_by_side)
        if decision.status == "held":
            store = shlex.quote(str(folder))
            show()
            if decision.live:
                show(f"To try it in silence: abslope models shadow {decision.candidate} --store {store}")
            show(f"To make it live: abslope models promote {decision.candidate} --store {store}")
    for reason in decision.reasons:
        say(f"refused: {reason.message}")
    if decision.reasons and all(reason.check in ("interface", "data") for reason in decision.reasons):
        say("If the changes are intended and callers are ready for them, run once with --allow-changes.")


def _headline(decision: GateDecision) -> str:
    standing = f"{decision.live} stays live" if decision.live else "nothing is live"
    return {
        "promoted": f"Promoted: {decision.live} is now live.",
        "held": f"Held: {decision.candidate} passed the gate and is stored, and {standing}.",
        "unchanged": f"Unchanged data and options: nothing to do, and {standing}.",
        "refused": f"Refused: the candidate did not pass the gate, and {standing}.",
    }[decision.status]


def _show_side_by_side(models: dict[str, ModelScores]) -> None:
    columns = [_figures(model) for model in models.values()]
    names = dict.fromkeys(name for column in columns for name in column)
    show()
    show_table(("", *models), [(name, *(column.get(name, "") for column in columns)) for name in names])
    if live := models.get("live"):
        old, new = live.selected_variables, models["candidate"].selected_variables
        show()
        for words, these, others in (("Newly selected", new, old), ("No longer selected", old, new)):
            show(f"{words}: {listed(name for name in these if name not in others) or 'none'}.")
        if live.rmse is not None:
            show("The live model may have been trained on these rows, which would flatter it.")


def _figures(model: ModelScores) -> dict[str, str]:
    figures = {
        "Version": model.version,
        "Data": "SYNTHETIC" if model.synthetic else "real",
        "Form": model.form,
        "Training rows": f"{model.rows:,}",
    }
    if model.rmse is not None:
        figures |= {
            "RMSE": f"{model.rmse:.4g}",
            "Bias": f"{model.bias:+.3g}",
            "Inside the 90% interval": f"{model.coverage:.1%}",
        }
    if model.skill is not None:
        figures["Skill of the risks"] = f"{model.skill:.1f}"
    for name, expected in model.expected.items():
        figures[f"Expected below {name} ({model.observed[name]:,} seen)"] = f"{expected:,.1f}"
    return figures
