"""From the ledger's scored rows to the reply of `GET /v1/performance`."""

from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import asdict, replace

from abslope.arrays import Floats
from abslope.errors import LimitError
from abslope.evaluation.live import (
    MIN_PATIENTS,
    Alarm,
    GroupPerformance,
    LivePerformance,
    ModelChange,
    PerformanceQuery,
    SeriesPoint,
    ShadowComparison,
)
from abslope.evaluation.performance import Performance, measure_performance
from abslope.model.results import ModelLabel
from abslope.scoring.metrics import AnsweredRows, covered
from abslope.scoring.sequential import current_alarm, first_alarm, outcome_scores
from abslope.scoring.uncertainty import PatientPool
from abslope.wording import counted
from abslope_service.ledger.database import Database
from abslope_service.ledger.entries import microseconds
from abslope_service.ledger.repository import ModelEntry, models_in
from abslope_service.ledger.scored import (
    LEVEL,
    ORIGIN,
    PATIENT,
    PREDICTION,
    RISKS,
    TIME,
    TRUTH,
    ScoredRows,
    count_answers,
    read_scored,
)
from abslope_service.ledger.tables import ANSWERS, SHADOW_ANSWERS
from abslope_service.monitoring.drift import MIN_RECORDS
from abslope_service.web.problems import Refusal

MAX_LEVELS = 20
"""If callers chose more interval levels than this, the levels are rounded to whole percents."""
MAX_POINTS = 40
MAX_GROUPS = 1000
_ALARMS = {
    "values_lower": "the true values are lower than predicted",
    "values_higher": "the true values are higher than predicted",
    "spread_wider": "the true values scatter more widely than the intervals say",
    "low_tail_heavier": "very low values are more frequent than the risks say",
}
_PERIOD_NAMES = {"week": "%G-W%V", "month": "%Y-%m"}


class Scores(NamedTuple):
    report: LivePerformance
    levels: dict[float, int]
    """The number of scored rows at each level of the interval."""


def score(
    database: Database, live: ModelEntry, shadow: ModelEntry | None, question: PerformanceQuery, oldest: float
) -> Scores:
    """Score one version, or all that share the live model's target, unit and synthetic mark."""
    version, since, until, by = question
    first = microseconds(oldest)
    last = microseconds(until.timestamp()) - 1 if until else 2**63 - 1
    period = max(first, microseconds(since.timestamp())) if since else first, last
    with database.transaction() as connection:
        models = models_in(connection) | {each.label.version: each for each in (live, shadow) if each}
        if version and version not in models:
            raise Refusal(404, "the ledger holds no answer of that version")
        subject = models[version] if version else live
        pooled = [name for name, each in models.items() if each.label == replace(live.label, version=name)]
        chosen = [version] if version else pooled
        counts = [count_answers(connection, ANSWERS, chosen, period)]
        counts += [count_answers(connection, SHADOW_ANSWERS, chosen, period)] if version else []
        candidate = subject if version and counts[-1][0] else shadow
        # A shadow is set beside whichever versions gave the callers their answers meanwhile.
        rivals = (
            chosen if candidate is not subject else [n for n in models if _same_scale(models[n], subject)]
        )
        silent = candidate.label.version if candidate and _same_scale(candidate, subject) else None
        rows = read_scored(connection, models, rivals, silent)
    rows = rows.take(_during(rows, first, last))
    judged = rows.take(
        rows.each([o.version == version if version else not o.is_shadow for o in rows.origins])
    )
    scored = judged.take(_during(judged, *period))
    comparison = None
    if candidate and silent:
        comparison = _compare(rows.take(_during(rows, *period)), candidate.label)
    versions = dict(_split(scored, "version"))
    report = LivePerformance(
        **_figures(scored, judged),
        model=subject.label,
        answers=sum(answers for answers, _ in counts),
        answered_patients=sum(patients for _, patients in counts),
        versions={name: len(versions[name]) for name in sorted(versions, key=lambda n: -len(versions[n]))},
        since=since,
        until=until,
        time=datetime.now(UTC),
        judged=len(judged),
        last_scored=_instant(judged.table[TIME, -1]) if len(judged) else None,
        series=list(_series(scored)),
        model_changes=_model_changes(scored),
        groups=_groups(scored, by) if by else {},
        shadow=comparison,
    )
    levels, sizes = np.unique(_levels(scored), return_counts=True)
    return Scores(report, dict(zip(levels.tolist(), sizes.tolist(), strict=True)))


def _same_scale(one: ModelEntry, other: ModelEntry) -> bool:
    return one.label.unit == other.label.unit and one.shares_target(other)


def _during(rows: ScoredRows, first: int, last: int) -> slice:
    return slice(
        rows.table[TIME].searchsorted(float(first)), rows.table[TIME].searchsorted(float(last), "right")
    )


def _instant(time: float) -> datetime:
    return datetime.fromtimestamp(time / 1e6, UTC)


def _levels(rows: ScoredRows) -> Floats:
    level: Floats = rows.table[LEVEL]
    return level if len(np.unique(level)) <= MAX_LEVELS else level.round(2).clip(0.01, 0.99)


def _measure(rows: ScoredRows) -> Performance:
    risks = dict(zip(rows.risk_names, rows.table[RISKS:], strict=True))
    truth, prediction, lower, upper = rows.table[TRUTH:LEVEL]
    return measure_performance(truth, prediction, lower, upper, _levels(rows), risks)


def _figures(scored: ScoredRows, judged: ScoredRows) -> dict[str, Any]:
    """Measure `scored`, and give the one verdict on `judged`, of which `scored` is the end."""
    figures, table = asdict(_measure(scored)), judged.table
    scores = outcome_scores(*table[TRUTH:RISKS])
    if change := current_alarm(scores, table[LEVEL]):
        errors = table[PREDICTION, change.start :] - table[TRUTH, change.start :]
        since, raised = map(_instant, table[TIME, [change.start, change.raised]])
        caution = f"Since {since:%Y-%m-%d}, {_ALARMS[change.code]}."
        alarm = Alarm(change.code, since, raised, len(errors), float(errors.mean()))
        return figures | {"status": "alarm", "alarm": alarm, "cautions": [caution, *figures["cautions"]]}
    if len(judged) < MIN_PATIENTS:
        caution = f"With only {counted(len(judged), 'patient')}, the model cannot be judged yet."
        return figures | {"status": "too_few", "cautions": [caution]}
    if (position := first_alarm(scores[len(judged) - len(scored) :], scored.table[LEVEL])) is None:
        return figures | {"status": "sound", "cautions": []}
    raised = _instant(scored.table[TIME, position])
    caution = f"An alarm of {raised:%Y-%m-%d} has ended, but its patients are in these figures."
    return figures | {"status": "sound", "ended_alarm": raised, "cautions": [caution]}


def _series(rows: ScoredRows) -> Iterator[SeriesPoint]:
    """Cut the rows into runs of equally many patients, which suits a service of any size."""
    points = min(MAX_POINTS, len(rows) // MIN_RECORDS)
    for start, end in pairwise(np.linspace(0, len(rows), points + 1).astype(int).tolist()):
        table, pool = rows.table[:, start:end], PatientPool.of(end - start)
        truth, prediction, lower, upper, level = table[TRUTH:RISKS]
        bias, coverage = pool.mean(prediction - truth), pool.share(covered(truth, lower, upper))
        risks = {n: each for n, each in zip(rows.risk_names, table[RISKS:], strict=True) if (each >= 0).any()}
        yield SeriesPoint(
            start=_instant(table[TIME, 0]),
            end=_instant(table[TIME, -1]),
            patients=end - start,
            predicted=float(prediction.mean()),
            observed=float(truth.mean()),
            bias=bias.value,
            bias_ci=(bias.lower, bias.upper),
            coverage=coverage.value,
            coverage_ci=(coverage.lower, coverage.upper),
            level=round(float(level.mean()), 6),
            expected_below={name: float(np.nansum(each)) for name, each in risks.items()},
            observed_below={
                name: int((truth[each >= 0] < float(name)).sum()) for name, each in risks.items()
            },
        )


def _model_changes(rows: ScoredRows) -> list[ModelChange]:
    versions = [origin.version for origin in rows.origins]
    changes = 1 + np.flatnonzero(np.diff(rows.each([versions.index(each) for each in versions])))
    latest = rows.table[:, changes[-MAX_GROUPS:]]
    return [
        ModelChange(_instant(t), versions[int(origin)]) for origin, t in latest[[ORIGIN, TIME]].T.tolist()
    ]


def _split(rows: ScoredRows, by: str) -> Iterator[tuple[str, Any]]:
    """Yield each group's name and the positions of its rows."""
    if by in _PERIOD_NAMES:
        days, kinds = np.unique(rows.table[TIME] // 86_400e6, return_inverse=True)
        labels = [_instant(day * 86_400e6).strftime(_PERIOD_NAMES[by]) for day in days]
    else:
        kinds = rows.table[ORIGIN].astype(np.intp)
        labels = [getattr(origin, by) for origin in rows.origins]
    names, groups = np.unique(labels, return_inverse=True)
    order = groups[kinds].argsort(kind="stable")
    sizes = np.bincount(groups[kinds], minlength=len(names))
    parts = zip(names.tolist(), np.split(order, sizes.cumsum()), strict=False)
    return ((name, positions) for name, positions in parts if len(positions))


def _groups(rows: ScoredRows, by: str) -> dict[str, GroupPerformance]:
    if len(parts := dict(_split(rows, by))) > MAX_GROUPS:
        raise LimitError(f"that makes over {MAX_GROUPS:,} groups; ask for a shorter period", field="by")
    groups = ((name, rows.take(positions)) for name, positions in parts.items())
    return {name: GroupPerformance(**_figures(group, group)) for name, group in groups}


def _compare(rows: ScoredRows, label: ModelLabel) -> ShadowComparison:
    """Set a shadow beside the answers that callers got, on the patients whom both answered."""
    is_shadow = rows.each([origin.is_shadow for origin in rows.origins])
    sides = np.flatnonzero(~is_shadow), np.flatnonzero(is_shadow)
    _, *shared = np.intersect1d(*(rows.table[PATIENT, side] for side in sides), return_indices=True)
    live, candidate = (rows.take(side[places]) for side, places in zip(sides, shared, strict=True))
    skill = error = None
    if len(live) > 1:
        pool, truth = PatientPool.of(len(live)), live.table[TRUTH]
        both = np.flatnonzero(~np.isnan(live.table[RISKS:] + candidate.table[RISKS:]).any(axis=1))
        thresholds = tuple(float(rows.risk_names[place]) for place in both)
        ours, theirs = (
            AnsweredRows.of(pool, truth, each.table[PREDICTION], {}, thresholds, each.table[RISKS + both].T)
            for each in (candidate, live)
        )
        skill = ours.skill_difference(theirs)
        error = pool.rmse_difference(ours.prediction - truth, theirs.prediction - truth)
    verdict: Any = "too_few"
    if len(live) >= MIN_PATIENTS and skill:
        verdict = "better" if skill.lower > 0 else "worse" if skill.upper < 0 else "no_difference"
    elif len(live) >= MIN_PATIENTS and error and not thresholds:  # Without risks, the error decides.
        verdict = "better" if error.upper < 0 else "worse" if error.lower > 0 else "no_difference"
    return ShadowComparison(
        model=label,
        patients=len(live),
        verdict=verdict,
        live=_measure(live),
        candidate=_measure(candidate),
        skill_difference=skill.value if skill else None,
        skill_difference_ci=(skill.lower, skill.upper) if skill else None,
        rmse_difference=error.value if error else None,
        rmse_difference_ci=(error.lower, error.upper) if error else None,
    )
