"""What a model takes over from its sources besides their effects: their inputs, relations and ranges."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import asdict, replace
from scipy.special import chdtr

from abslope.data.compatibility import as_completed_by, counterpart, target_change, unit_changes
from abslope.data.dataset import Dataset
from abslope.errors import InputError
from abslope.model.covariates.inputs import CovariateInputs
from abslope.model.document import Profile
from abslope.model.model import Model
from abslope.schema.names import NameIndex, fold
from abslope.schema.variables import Schema, Variable
from abslope.training.robust import ordered
from abslope.training.sample import TrainingTable

_BLANK = Variable("")
_FEWEST_FOR_PROFILE = 10
_NEARLY_ALWAYS = 0.999
"""A missing rate of 1 would mark a profile as empty."""
_PLAIN_OVERLAP = 1e-5


def widened(dataset: Dataset, sources: Sequence[Model]) -> Dataset:
    """Give the table every input of its sources, which is missing where nothing in the table yields it."""
    schema = dataset.schema
    for source in sources:
        if change := target_change(source.schema, schema):
            advice = "If it is the same measurement, say so with --rename and --unit"
            raise InputError(
                f"the source {source.version} predicts another target: {change}. {advice}", field="sources"
            )
        if changes := unit_changes(source.schema, schema):
            raise InputError(
                f"against the source {source.version}, {changes[0]}; see --unit", field="sources"
            )
        schema = _joined(schema, source.schema, keep_names=source is not sources[0])
    return as_completed_by(schema, dataset)


def _joined(ours: Schema, theirs: Schema, keep_names: bool) -> Schema:
    """A shared input keeps its place, and is a variable if it is one in either schema."""
    index, inputs = NameIndex(ours.inputs), {variable.name: variable for variable in ours.inputs}
    selectable, matched = {variable.name for variable in ours.variables}, set()
    taken = {fold(name) for v in (ours.target, *ours.inputs) for name in (v.name, *v.aliases)}
    for variable in theirs.inputs:
        own = counterpart(variable, index)
        key = own.name if own and own.name not in matched else variable.name
        if key == variable.name and key not in inputs and fold(key) in taken:
            continue
        matched.add(key)
        free = tuple(alias for alias in variable.aliases if fold(alias) not in taken)
        inputs[key] = _merged(inputs.get(key), replace(variable, aliases=free), keep_names)
        selectable.update([key] if variable in theirs.variables else [])
    names = {variable.name for variable in inputs.values()}
    known = {key for key, variable in inputs.items() if not variable.gap_of or variable.gap_of in names}
    relations = {
        kind: tuple(
            {
                getattr(rule, "name", rule): rule
                for rule in (*getattr(theirs, kind), *getattr(ours, kind))
                if _inputs_of(rule, kind) <= names
            }.values()
        )
        for kind in ("derivations", "extremes", "orderings", "pairs", "groups")
    }
    return replace(
        ours,
        target=_merged(ours.target, theirs.target, keep_names=True),
        variables=tuple(v for key, v in inputs.items() if key in selectable & known),
        readings=tuple(v for key, v in inputs.items() if key not in selectable),
        name=ours.name or theirs.name,
        thresholds=tuple(sorted({*ours.thresholds, *theirs.thresholds})),
        **relations,
    )


def _merged(ours: Variable | None, theirs: Variable, keep_names: bool) -> Variable:
    """What the local table declares wins, and the source declares the rest."""
    if ours is None:
        return theirs
    stated: dict[str, Any] = {k: v for k, v in asdict(ours).items() if v != getattr(_BLANK, k) or k == "kind"}
    name = ours.name if keep_names else theirs.name
    if not keep_names and (ours.kind != theirs.kind or ours.levels[: len(theirs.levels)] != theirs.levels):
        stated |= {key: getattr(theirs, key) for key in ("kind", "levels", "pooled", "spellings")}
    elif ours.levels != theirs.levels[: len(ours.levels)] or keep_names:
        stated |= {key: getattr(ours, key) for key in ("levels", "pooled", "spellings")}
    others = {fold(each): each for each in (ours.name, *ours.aliases, theirs.name, *theirs.aliases)}
    aliases = tuple(alias for key, alias in others.items() if key != fold(name))
    return replace(theirs, **stated | {"name": name, "aliases": aliases})


def _inputs_of(rule: Any, kind: str) -> set[str]:
    own = ("name",) if kind in ("derivations", "extremes") else ()
    single = (getattr(rule, field, "") for field in (*own, "reading", "zero_with", "lower", "upper"))
    return {*single, *getattr(rule, "inputs", ()), *getattr(rule, "parts", ())} - {""}


def profiles_of(source: Model, schema: Schema) -> dict[str, Profile]:
    """Give a source's profiles of the covariates that varied, under their names in `schema`."""
    inputs, index, found = CovariateInputs(source.document), NameIndex(schema.inputs), {}
    names = [*(column.name for column in source.schema.columns), *source.document.readings]
    for name, variable, profile in zip(names, inputs.variables, inputs.profiles, strict=True):
        if profile.sd > 0 and (own := counterpart(variable, index)):
            found[own.name + name.removeprefix(variable.name)] = profile
    return found


def with_ranges(local: Profile, known: Sequence[Profile], observed: int) -> Profile:
    """Widen a profile to the range that the sources saw. With too few values here, take a source's."""
    if not known:
        return local
    if observed < _FEWEST_FOR_PROFILE or not local.sd:
        local = replace(known[0], missing_rate=min(local.missing_rate, _NEARLY_ALWAYS))
    return replace(local, low=min(p.low for p in (local, *known)), high=max(p.high for p in (local, *known)))


def has_seen(source: Model, sample: TrainingTable, schema: Schema) -> bool:
    """Say whether the local deciles match the source's far better than two separate samples' would."""
    profiles, statistic, freedom = profiles_of(source, schema), 0.0, 0
    for name, column in zip(sample.names, sample.covariates.T, strict=True):
        profile, values = profiles.get(name), ordered(column)
        if profile and len(values) >= 30 and name not in source.document.inherited_inputs:
            shares, theirs = np.array(profile.shares), source.summary.rows * (1 - profile.missing_rate)
            ours = np.bincount(np.searchsorted(profile.edges, values), minlength=len(shares)) / len(values)
            variances = np.maximum(shares, 1e-9) * (1 / len(values) + 1 / max(theirs, 1))
            statistic, freedom = (
                statistic + np.sum((ours - shares) ** 2 / variances),
                freedom + len(shares) - 1,
            )
    return bool(freedom and chdtr(freedom, statistic) < _PLAIN_OVERLAP)
