"""The retraining job: train a candidate, put it through the gate, and promote it or say why not."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

from msgspec import Struct

from abslope.data.dataset import Dataset, distinct_rows
from abslope.errors import InputError, LaterFormatError, ModelFileError
from abslope.model.model import Model
from abslope.retraining import gate
from abslope.retraining.compatibility import interface_changes, target_change
from abslope.retraining.continuity import data_changes, values_for
from abslope.retraining.gate import HeldOutScores, Objection
from abslope.retraining.holdout import HeldOut, hold_out, predict
from abslope.store import Store, StoreChangedError, StoreState
from abslope.training.options import TrainOptions
from abslope.training.train import fingerprint, prepare, train_model

if TYPE_CHECKING:
    from abslope.training.train import Data

MIN_ROWS = 30


class GateDecision(Struct, frozen=True, kw_only=True):
    """What a retraining job did, and why.

    Attributes
    ----------
    status : {"promoted", "unchanged", "refused"}
    candidate, live : str or None
        The candidate's version, and the live one once the job is done.
    synthetic : bool
        Whether the candidate's data is simulated.
    reasons : tuple of Objection
        Why it was refused: each has the `check` that failed and a `message`.
    warnings : tuple of str
    scores : HeldOutScores or None
        The candidate's error and coverage on rows left out of its training.
    """

    status: Literal["promoted", "unchanged", "refused"]
    candidate: str | None = None
    live: str | None
    synthetic: bool
    reasons: tuple[Objection, ...] = ()
    warnings: tuple[str, ...] = ()
    scores: HeldOutScores | None = None

    def __repr__(self) -> str:
        why = "".join(f"; {reason.message}" for reason in self.reasons)
        mark = "SYNTHETIC " if self.synthetic else ""
        return f"<{mark}GateDecision: {self.status}, {self.live or 'nothing'} is live{why}>"


def retrain(
    dataset: "Data",
    options: TrainOptions | None = None,
    store: Store | str | os.PathLike[str] | None = None,
    *,
    allow_changes: bool = False,
    progress: Callable[[str], None] | None = None,
    n_jobs: int | None = None,
    **keywords: Any,
) -> GateDecision:
    """Train a candidate, and make it a store's live version if it passes the gate.

    Parameters
    ----------
    dataset : DataFrame, path or Dataset
        The new table, as for `train_model`.
    options : TrainOptions, optional
        How to train.
    store : Store or path
        Where the versions are kept. It is required.
    allow_changes : bool
        Turn changed inputs, units and target from reasons to refuse into warnings.
    progress : callable, optional
        Gets a line for each step, note and warning, as `print` would.
    n_jobs : int, optional
        Threads to use; by default one per available CPU.
    **keywords
        As for `train_model`: `target` and the other keywords of `load_dataset`, or fields of `TrainOptions`.

    Returns
    -------
    GateDecision
        A refusal is no error: look at its `status`.

    Examples
    --------
    >>> import abslope, tempfile
    >>> cohort = abslope.synthetic_cohort(2000)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [abslope.retrain(cohort, store=folder, transform="clip").status for _ in range(2)]
    ['promoted', 'unchanged']
    """
    if store is None:
        raise InputError("retraining needs a store: pass store=FOLDER", field="store")
    dataset, options = prepare(dataset, options or TrainOptions(), progress, **keywords)
    store = store if isinstance(store, Store) else Store(store)
    return _retrain(dataset, options, store, allow_changes, progress or (lambda _: None), n_jobs)


def _retrain(
    dataset: Dataset,
    options: TrainOptions,
    store: Store,
    allow_changes: bool,
    progress: Callable[[str], None],
    n_jobs: int | None,
) -> GateDecision:
    job = fingerprint(dataset, options)
    with store.retraining(lambda: progress("Waiting for another retraining job on this store")):
        trained: tuple[Model, HeldOut] | None = None
        while True:
            record = store.record()
            if decision := _foregone(dataset, job, store, record):
                return decision
            if trained is None:
                candidate = train_model(dataset, options, progress=progress, n_jobs=n_jobs)
                trained = candidate, hold_out(dataset, options, candidate, progress, n_jobs)
            decision = _judge(dataset, *trained, store, record, allow_changes)
            try:
                if decision.status == "promoted":
                    store.publish(trained[0], _reason_to_record(decision), judged_on=record)
                return decision
            except StoreChangedError:
                progress("An operator changed the live version; judging the candidate against that one")


def _foregone(dataset: Dataset, job: str, store: Store, record: StoreState) -> GateDecision | None:
    """The decision, where it is clear without any training."""
    lineage = record.lineage()
    synthetic = dataset.synthetic
    if lineage and lineage[-1].fingerprint == job:
        if _intact(store, lineage[-1].version):
            return GateDecision(
                status="unchanged", candidate=record.live, live=record.live, synthetic=synthetic
            )
    elif version := _withdrawn(record).get(job):
        warning = (
            f"this data and these options gave {version}, which an operator took out of service; "
            f"`abslope models promote {version}` brings it back"
        )
        return GateDecision(
            status="unchanged", candidate=version, live=record.live, synthetic=synthetic, warnings=(warning,)
        )
    if synthetic and lineage and not lineage[-1].synthetic:
        reason = Objection(
            "synthetic", "a model trained on synthetic data never replaces one trained on real data"
        )
    elif (rows := len(set(distinct_rows(dataset)))) < MIN_ROWS:
        reason = Objection(
            "rows", f"the gate needs {MIN_ROWS} different rows to test it, and there are {rows}"
        )
    else:
        return None
    return GateDecision(status="refused", live=record.live, synthetic=synthetic, reasons=(reason,))


def _withdrawn(record: StoreState) -> dict[str, str]:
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
    dataset: Dataset, candidate: Model, held: HeldOut, store: Store, record: StoreState, allow_changes: bool
) -> GateDecision:
    live, warnings = _incumbent(store, record)
    reasons = list(gate.soundness(candidate, held))
    scores = gate.score(held, None)
    changes: list[Objection] = []
    if live is not None:
        changes += [Objection("interface", text) for text in interface_changes(live.schema, candidate.schema)]
        if live.synthetic and not candidate.synthetic:
            # Simulated scores and scales bind nobody, and only the same registry can have the same callers.
            allow_changes |= not live.schema.name or live.schema.name != candidate.schema.name
        elif target_change(live.schema, candidate.schema) is None:
            live_prediction = predict(live, values_for(live.schema, held.data))
            scores = gate.score(held, live_prediction)
            reasons += gate.comparison(held, live, live_prediction)
            changes += [Objection("data", text) for text in data_changes(live, dataset, scores)]
    if allow_changes:
        warnings += [change.message for change in changes]
    else:
        reasons += changes
    return GateDecision(
        status="refused" if reasons else "promoted",
        candidate=candidate.version,
        live=record.live if reasons else candidate.version,
        synthetic=candidate.synthetic,
        reasons=tuple(reasons),
        warnings=tuple(warnings),
        scores=scores,
    )


def _incumbent(store: Store, record: StoreState) -> tuple[Model | None, list[str]]:
    """The live model or, with a warning, the latest intact one before it."""
    live = next(filter(None, (_intact(store, event.version) for event in reversed(record.lineage()))), None)
    if record.live == (live.version if live else None):
        return live, []
    substitute = f"{live.version}, which was live before it" if live else "the mean alone"
    return live, [f"the live version {record.live} is damaged; comparing with {substitute}"]


def _reason_to_record(decision: GateDecision) -> str:
    return "; ".join([f"passed the gate with {decision.scores}", *decision.warnings])
