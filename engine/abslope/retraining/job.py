"""The retraining job: train a candidate, put it through the gate, and promote it or say why not."""

from collections.abc import Callable
from typing import Literal

from msgspec import Struct

from abslope.data.dataset import Dataset, distinct_rows
from abslope.errors import LaterFormatError, ModelFileError
from abslope.model.model import Model
from abslope.retraining import gate
from abslope.retraining.compatibility import interface_changes, target_change
from abslope.retraining.continuity import data_changes, values_for
from abslope.retraining.gate import Reason, Scores
from abslope.retraining.holdout import HeldOut, hold_out, predict
from abslope.store import Record, Store, StoreChangedError
from abslope.training.options import TrainOptions
from abslope.training.train import fingerprint, train_model

MIN_ROWS = 30


class Outcome(Struct, frozen=True, kw_only=True):
    status: Literal["promoted", "unchanged", "refused"]
    candidate: str | None = None
    live: str | None
    """The live version once the job is done."""
    synthetic: bool
    """Whether the candidate's data is."""
    reasons: tuple[Reason, ...] = ()
    warnings: tuple[str, ...] = ()
    scores: Scores | None = None


def retrain(
    dataset: Dataset,
    options: TrainOptions,
    store: Store,
    *,
    allow_changes: bool = False,
    progress: Callable[[str], None] = lambda message: None,
    n_jobs: int | None = None,
) -> Outcome:
    """`allow_changes` turns changed inputs, units and target from reasons to refuse into warnings."""
    job = fingerprint(dataset, options)
    with store.retraining(lambda: progress("Waiting for another retraining job on this store")):
        trained: tuple[Model, HeldOut] | None = None
        while True:
            record = store.record()
            if outcome := _foregone(dataset, job, store, record):
                return outcome
            if trained is None:
                candidate = train_model(dataset, options, progress=progress, n_jobs=n_jobs)
                trained = candidate, hold_out(dataset, options, candidate, progress, n_jobs)
            outcome = _judge(dataset, *trained, store, record, allow_changes)
            try:
                if outcome.status == "promoted":
                    store.publish(trained[0], _account(outcome), judged_on=record)
                return outcome
            except StoreChangedError:
                progress("An operator changed the live version; judging the candidate against that one")


def _foregone(dataset: Dataset, job: str, store: Store, record: Record) -> Outcome | None:
    """The outcome, where it is clear without any training."""
    lineage = record.lineage()
    synthetic = dataset.synthetic
    if lineage and lineage[-1].fingerprint == job:
        if _intact(store, lineage[-1].version):
            return Outcome(status="unchanged", candidate=record.live, live=record.live, synthetic=synthetic)
    elif version := _withdrawn(record).get(job):
        warning = (
            f"this data and these options gave {version}, which an operator took out of service; "
            f"`abslope models promote {version}` brings it back"
        )
        return Outcome(
            status="unchanged", candidate=version, live=record.live, synthetic=synthetic, warnings=(warning,)
        )
    if synthetic and lineage and not lineage[-1].synthetic:
        reason = Reason(
            "synthetic", "a model trained on synthetic data never replaces one trained on real data"
        )
    elif (rows := len(set(distinct_rows(dataset)))) < MIN_ROWS:
        reason = Reason("rows", f"the gate needs {MIN_ROWS} different rows to test it, and there are {rows}")
    else:
        return None
    return Outcome(status="refused", live=record.live, synthetic=synthetic, reasons=(reason,))


def _withdrawn(record: Record) -> dict[str, str]:
    """By fingerprint, the versions that an operator replaced and has not brought back."""
    withdrawn: dict[str, str] = {}
    for before, event in zip(record.history, record.history[1:], strict=False):
        if event.action != "retrain":
            withdrawn[before.fingerprint] = before.version
        withdrawn.pop(event.fingerprint, None)
    return withdrawn


def _intact(store: Store, version: str) -> Model | None:
    try:
        return store.load(version)
    except LaterFormatError:  # sound, for all we know: this release must not replace it
        raise
    except ModelFileError:
        return None


def _judge(
    dataset: Dataset, candidate: Model, held: HeldOut, store: Store, record: Record, allow_changes: bool
) -> Outcome:
    live, warnings = _incumbent(store, record)
    reasons = list(gate.soundness(candidate, held))
    scores = gate.score(held, None)
    changes: list[Reason] = []
    if live is not None:
        changes += [Reason("interface", text) for text in interface_changes(live.schema, candidate.schema)]
        if live.synthetic and not candidate.synthetic:
            # Simulated scores and scales bind nobody, and only the same registry can have the same callers.
            allow_changes |= not live.schema.name or live.schema.name != candidate.schema.name
        elif target_change(live.schema, candidate.schema) is None:
            live_prediction = predict(live, values_for(live.schema, held.data))
            scores = gate.score(held, live_prediction)
            reasons += gate.comparison(held, live, live_prediction)
            changes += [Reason("data", text) for text in data_changes(live, dataset, scores)]
    if allow_changes:
        warnings += [change.message for change in changes]
    else:
        reasons += changes
    return Outcome(
        status="refused" if reasons else "promoted",
        candidate=candidate.version,
        live=record.live if reasons else candidate.version,
        synthetic=candidate.synthetic,
        reasons=tuple(reasons),
        warnings=tuple(warnings),
        scores=scores,
    )


def _incumbent(store: Store, record: Record) -> tuple[Model | None, list[str]]:
    """The live model or, with a warning, the latest intact one before it."""
    live = next(filter(None, (_intact(store, event.version) for event in reversed(record.lineage()))), None)
    if record.live == (live.version if live else None):
        return live, []
    substitute = f"{live.version}, which was live before it" if live else "the mean alone"
    return live, [f"the live version {record.live} is damaged; comparing with {substitute}"]


def _account(outcome: Outcome) -> str:
    return "; ".join([f"passed the gate with {outcome.scores}", *outcome.warnings])
