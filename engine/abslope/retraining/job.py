"""The retraining job: train a candidate, put it through the gate, and promote it or say why not."""

import dataclasses
import os
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from abslope.data.compatibility import as_read_by, interface_changes, target_change
from abslope.data.dataset import Dataset
from abslope.errors import InputError, LaterFormatError, ModelFileError
from abslope.model.model import Model
from abslope.retraining import gate
from abslope.retraining.gate import HeldOutScores, ModelScores, RefusalReason
from abslope.retraining.holdout import GATE_LEVELS, HeldOut, count_patients, hold_out
from abslope.retraining.model_checks import data_shifts
from abslope.retraining.records import kept_sources, record_run, recording_failure, without_own_models
from abslope.retraining.row_checks import doubled_rows
from abslope.retraining.shifts import DataShift
from abslope.schema.variables import Schema
from abslope.scoring.answering import answer_rows
from abslope.store import Store, StoreChangedError, StoreError, StoreState
from abslope.training.options import TrainOptions
from abslope.training.train import fingerprint, prepare, train_model

if TYPE_CHECKING:
    from abslope.training.train import Data

MIN_PATIENTS = 30
_SYNTHETIC = RefusalReason(
    "synthetic", "a model trained on synthetic data never replaces one trained on real data"
)


class GateDecision(Struct, frozen=True, kw_only=True):
    """What a retraining job did, and why.

    Attributes
    ----------
    status : {"promoted", "held", "unchanged", "refused"}
    candidate, live : str or None
        The candidate's version, and the live one once the job is done.
    synthetic : bool
        Whether the candidate's data is simulated.
    reasons : tuple of RefusalReason
        Why it was refused: each has the `check` that failed and a `message`.
    warnings : tuple of str
    scores : HeldOutScores or None
        The candidate's error and coverage on rows left out of its training.
    side_by_side : dict of ModelScores
        The "candidate" and the model that was "live" when it was judged, on the same rows.
    shifts : tuple of DataShift
        What the tests of the data measured, for each reason or warning that came from them.
    """

    status: Literal["promoted", "held", "unchanged", "refused"]
    candidate: str | None = None
    live: str | None
    synthetic: bool
    reasons: tuple[RefusalReason, ...] = ()
    warnings: tuple[str, ...] = ()
    scores: HeldOutScores | None = None
    side_by_side: dict[str, ModelScores] = {}
    shifts: tuple[DataShift, ...] = ()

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
    hold: bool = False,
    progress: Callable[[str], None] | None = None,
    n_jobs: int | None = None,
    **keywords: Any,
) -> GateDecision:
    """Train a candidate, and make it a store's live version if it passes the gate.

    Each run leaves a record in `Store.runs`, even if it fails.

    Parameters
    ----------
    dataset : DataFrame, path or Dataset
        The new table, as for `train_model`.
    options : TrainOptions, optional
        How to train.
    store : Store or path
        Where the versions are kept. It is required.
    allow_changes : bool
        Turn changes of the inputs and of the data from reasons to refuse into warnings.
    hold : bool
        Store a candidate that passes without making it live; `Store.promote` does that.
    progress : callable, optional
        Gets a line for each step, note and warning, as `print` would.
    n_jobs : int, optional
        Threads to use; by default one per available CPU.
    **keywords
        As for `train_model`: `target` and the other keywords of `load_dataset`, or fields of `TrainOptions`.
        The store keeps `sources` for later runs, unless this one is refused. `sources=()` drops them.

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
    store = store if isinstance(store, Store) else Store(store)
    options, report, warnings = options or TrainOptions(), progress or (lambda _: None), list[str]()
    named = bool(options.sources) or keywords.get("sources") is not None
    with recording_failure(store):
        if not named:
            keywords["sources"] = kept_sources(store, warnings.append)
        if not isinstance(dataset, Dataset):
            keywords.setdefault("learnt", learnt_schema(store, allow_changes))
        dataset, options = prepare(dataset, options, progress, **keywords)
        if named:
            sources = without_own_models(store, options.sources, len(dataset.y), warnings.append)
            options = dataclasses.replace(options, sources=sources)
        decision = _retrain(dataset, options, store, allow_changes, hold, report, n_jobs)
        if named and decision.status != "refused":
            store.set_sources(options.sources)
        elif named and options.sources:
            warnings.append("a refused run keeps no new source, so name it again the next time")
    warnings += decision.warnings
    try:
        record_run(
            store,
            decision.status,
            fingerprint(dataset, TrainOptions()),
            candidate=decision.candidate,
            reasons=tuple(reason.message for reason in decision.reasons),
            warnings=tuple(warnings),
        )
    except StoreError as error:  # The decision has taken effect, so the caller must still hear of it.
        warnings.append(f"this run is not recorded: {error}")
    return replace(decision, warnings=tuple(warnings))


def learnt_schema(store: Store, allow_changes: bool) -> Schema | None:
    """Return what the live model knows of its columns, with which the next export is read.

    Its units are left out if the operator allows changes, or if they are those of a simulation.
    """
    if (live := _live_model(store, store.record())[0]) is None:
        return None
    schema = live.schema
    if not allow_changes and not _simulated(live):
        return schema
    target, *inputs = (replace(each, unit="") for each in (schema.target, *schema.inputs))
    return Schema(target, tuple(inputs))


def _simulated(model: Model) -> bool:
    """Tell a model of simulated rows from one of real rows that is marked synthetic for its source."""
    return model.synthetic and not any(source.synthetic for source in model.document.sources)


def _retrain(
    dataset: Dataset,
    options: TrainOptions,
    store: Store,
    allow_changes: bool,
    hold: bool,
    progress: Callable[[str], None],
    n_jobs: int | None,
) -> GateDecision:
    job = fingerprint(dataset, options)
    with store.retraining(lambda: progress("Waiting for another retraining job on this store")):
        trained: tuple[Model, HeldOut] | None = None
        while True:
            record = store.record()
            if decision := _decided_without_training(dataset, job, store, record, hold):
                return decision
            if trained is None:
                candidate = train_model(dataset, options, progress=progress, n_jobs=n_jobs)
                trained = candidate, hold_out(dataset, options, candidate, progress, n_jobs)
            decision = _judge(dataset, *trained, store, record, allow_changes)
            if hold and decision.status == "promoted":
                store.add(trained[0])
                return replace(decision, status="held", live=record.live)
            try:
                if decision.status == "promoted":
                    store.publish(trained[0], _reason_to_record(decision), judged_on=record)
                return decision
            except StoreChangedError:
                progress("An operator changed the live version; judging the candidate against that one")


def _decided_without_training(
    dataset: Dataset, job: str, store: Store, record: StoreState, hold: bool
) -> GateDecision | None:
    """Return the decision if the export was seen before, is synthetic or is too small."""
    lineage = record.lineage()
    decision = GateDecision(status="unchanged", live=record.live, synthetic=dataset.synthetic)
    if lineage and lineage[-1].fingerprint == job:
        if live := _intact(store, lineage[-1].version):
            return replace(decision, candidate=live.version, synthetic=live.synthetic)
    elif version := (withdrawn := _withdrawn(record).get(job)) or (hold and _held(job, store, record)):
        state = "an operator took out of service" if withdrawn else "is held"
        remedy = f"`abslope models promote {version}` makes it live"
        warning = f"this data and these options gave {version}, which {state}; {remedy}"
        return replace(decision, candidate=version, warnings=(warning,))
    if dataset.synthetic and lineage and not lineage[-1].synthetic:
        reason = _SYNTHETIC
    elif (count := count_patients(dataset)) < MIN_PATIENTS:
        noun = "rows" if dataset.patients is None else "patients"
        reason = RefusalReason(
            "rows", f"the gate needs {MIN_PATIENTS} different {noun} to test it, and there are {count}"
        )
    else:
        return None
    return replace(decision, status="refused", reasons=(reason,))


def _held(job: str, store: Store, record: StoreState) -> str | None:
    """Find a held candidate of the same job, so that a schedule does not train it again on every run."""
    for version in set(store.versions()) - {event.version for event in record.history}:
        with suppress(ModelFileError):
            if store.load(version).summary.fingerprint == job:
                return version
    return None


def _withdrawn(record: StoreState) -> dict[str, str]:
    """Return the versions that an operator replaced and has not brought back, by fingerprint."""
    withdrawn: dict[str, str] = {}
    for before, event in zip(record.history, record.history[1:], strict=False):
        if event.action != "retrain":
            withdrawn[before.fingerprint] = before.version
        withdrawn.pop(event.fingerprint, None)
    return withdrawn


def _intact(store: Store, version: str) -> Model | None:
    try:
        return store.load(version)
    except LaterFormatError:  # The file may be sound, so this release must not replace it.
        raise
    except ModelFileError:
        return None


def _judge(
    dataset: Dataset, candidate: Model, held: HeldOut, store: Store, record: StoreState, allow_changes: bool
) -> GateDecision:
    live, warnings = _live_model(store, record)
    reasons = list(gate.soundness(candidate, held.answers))
    scores, of_live = gate.score(held.answers, None), None
    shifts = [shift] if (shift := doubled_rows(dataset)) else []
    changes: list[tuple[gate.Check, str, bool]] = []
    if live is not None:
        if candidate.synthetic and not live.synthetic:
            reasons.append(_SYNTHETIC)
        simulated = _simulated(live) and not dataset.synthetic
        # A synthetic model's scores and scales say nothing of real data. Its inputs matter only if both
        # models have the same named schema, since only then can they have the same callers.
        binding = not simulated or live.schema.name == candidate.schema.name != ""
        changes += [("interface", text, binding) for text in interface_changes(live.schema, candidate.schema)]
        if not simulated and target_change(live.schema, candidate.schema) is None:
            of_live = answer_rows(live, as_read_by(live.schema, held.data), GATE_LEVELS)
            scores = gate.score(held.answers, of_live)
            reasons += gate.comparison(held.answers, live, of_live)
            if lost := gate.skill_lost(held.answers, live, of_live):
                reasons += [RefusalReason("risks", lost[0])] if lost[1] else []
                warnings += [] if lost[1] else [lost[0]]
            shifts += data_shifts(live, candidate, dataset, scores.explained)
    changes += [("data", shift.message, shift.blocking) for shift in shifts]
    for check, message, blocking in changes:
        if blocking and not allow_changes:
            reasons.append(RefusalReason(check, message))
        else:
            warnings.append(message)
    compared = {"candidate": gate.model_scores(candidate, held.answers)}
    return GateDecision(
        status="refused" if reasons else "promoted",
        candidate=candidate.version,
        live=record.live if reasons else candidate.version,
        synthetic=candidate.synthetic,
        reasons=tuple(reasons),
        warnings=tuple(warnings),
        scores=scores,
        side_by_side=compared | ({"live": gate.model_scores(live, of_live)} if live else {}),
        shifts=tuple(shifts),
    )


def _live_model(store: Store, record: StoreState) -> tuple[Model | None, list[str]]:
    """Return the live model or, with a warning, the latest intact one before it."""
    live = next(filter(None, (_intact(store, event.version) for event in reversed(record.lineage()))), None)
    if record.live == (live.version if live else None):
        return live, []
    substitute = f"{live.version}, which was live before it" if live else "the mean alone"
    return live, [f"the live version {record.live} is damaged; comparing with {substitute}"]


def _reason_to_record(decision: GateDecision) -> str:
    return "; ".join([f"passed the gate with {decision.scores}", *decision.warnings])
