"""Means with their standard errors: over the replications of a setting, then over settings."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from statistics import fmean, median, stdev
from typing import TypeVar

from msgspec import Struct

from abslope.competitors import METHOD_LABELS
from abslope.study.settings import Setting
from abslope.study.trial import CRITERIA, FinishedRun

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)


class MeanWithError(Struct, frozen=True):
    mean: float
    se: float | None = None


class SettingSummary(Struct, frozen=True):
    """One method in one setting. A criterion that has no meaning there is absent."""

    method: str
    setting: Setting
    replications: int | None
    criteria: dict[str, MeanWithError]
    published: bool = False
    mean_selected: float | None = None
    median_sigma: float | None = None
    unconverged: int | None = None

    @property
    def label(self) -> str:
        return _label(self.method, self.published)


class MethodSummary(Struct, frozen=True):
    """One method over many settings, each of equal weight; `rho` is set if only those with it count."""

    method: str
    published: bool
    rho: float | None
    settings: int
    criteria: dict[str, MeanWithError]
    worst_fdr: float | None
    above_q: int | None
    """How many settings have an FDR above q by more than two standard errors."""

    @property
    def label(self) -> str:
        return _label(self.method, self.published)


def _label(method: str, published: bool) -> str:
    label = METHOD_LABELS.get(method, method)
    return f"{label}, published" if published else label


def group_by(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups: dict[Key, list[Item]] = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def summarise(outcomes: Iterable[FinishedRun]) -> list[SettingSummary]:
    by_method = group_by(outcomes, lambda outcome: outcome.run.method)
    return [
        _summarise_setting(replications)
        for runs in by_method.values()
        for replications in group_by(runs, lambda outcome: outcome.run.setting).values()
    ]


def overall(summaries: Iterable[SettingSummary], q: float, *, by_rho: bool = False) -> list[MethodSummary]:
    groups = group_by(summaries, lambda row: (row.method, row.published, row.setting.rho if by_rho else None))
    return [_pool(rows, rho, q) for (_, _, rho), rows in groups.items()]


def shared_settings(
    ours: Sequence[SettingSummary], published: Sequence[SettingSummary]
) -> list[list[SettingSummary]]:
    """For each published method, its figures and ours, in the settings that both have."""
    run_here = {row.setting for row in ours}
    matched = group_by((row for row in published if row.setting in run_here), lambda row: row.method)
    comparisons = []
    for theirs in matched.values():
        settings = {row.setting for row in theirs}
        comparisons.append([*theirs, *(row for row in ours if row.setting in settings)])
    return comparisons


def _summarise_setting(outcomes: Sequence[FinishedRun]) -> SettingSummary:
    def known(field: str) -> list[float]:
        return [value for outcome in outcomes if (value := getattr(outcome.score, field)) is not None]

    run, selected, sigmas, converged = outcomes[0].run, known("selected"), known("sigma"), known("converged")
    return SettingSummary(
        run.method,
        run.setting,
        len(outcomes),
        {criterion: _mean(values) for criterion in CRITERIA if (values := known(criterion))},
        mean_selected=fmean(selected) if selected else None,
        median_sigma=median(sigmas) if sigmas else None,
        unconverged=converged.count(False) if converged else None,
    )


def _mean(values: Sequence[float]) -> MeanWithError:
    return MeanWithError(fmean(values), stdev(values) / math.sqrt(len(values)) if len(values) > 1 else None)


def _pool(rows: Sequence[SettingSummary], rho: float | None, q: float) -> MethodSummary:
    estimates = {name: [row.criteria[name] for row in rows if name in row.criteria] for name in CRITERIA}
    rates = estimates["fdr"]
    exceeded = [rate.mean > q + 2 * rate.se for rate in rates if rate.se is not None]
    return MethodSummary(
        rows[0].method,
        rows[0].published,
        rho,
        len(rows),
        {name: _mean_of_independent(values) for name, values in estimates.items() if values},
        worst_fdr=max((rate.mean for rate in rates), default=None),
        above_q=sum(exceeded) if exceeded else None,
    )


def _mean_of_independent(estimates: Sequence[MeanWithError]) -> MeanWithError:
    errors = [estimate.se for estimate in estimates if estimate.se is not None]
    se = math.hypot(*errors) / len(errors) if len(errors) == len(estimates) else None
    return MeanWithError(fmean(estimate.mean for estimate in estimates), se)
