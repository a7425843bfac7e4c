"""From a model's document to its card."""

from abslope.model.card import InputCard, ModelCard
from abslope.model.document import Document, Profile
from abslope.model.marginalisation.forecast import Marginalisation
from abslope.schema.variables import Variable


def describe(document: Document, version: str, marginalisation: Marginalisation) -> ModelCard:
    schema, columns = document.schema, document.schema.columns
    effects = dict(zip(marginalisation.names, marginalisation.effects(), strict=True))
    selected = {columns[j].variable.name for j in marginalisation.used}
    profiles = {c.variable.name: profile for c, profile in zip(columns, document.profiles, strict=True)}
    probabilities = zip((c.name for c in columns), document.regression.probabilities, strict=True)
    return ModelCard(
        version=version,
        target=schema.target.name,
        unit=schema.target.unit,
        synthetic=document.synthetic,
        thresholds=schema.thresholds,
        selected_variables=list(effects),
        baseline=marginalisation.baseline,
        coefficients={name: effect.per_unit for name, effect in effects.items()},
        standardised_effects={name: effect.per_sd for name, effect in effects.items()},
        inclusion_probabilities=dict(probabilities) | {name: e.probability for name, e in effects.items()},
        inputs=[_input_card(v, profiles.get(v.name), v.name in selected) for v in schema.inputs],
        derivations=schema.derivations,
        training=document.training,
    )


def _input_card(variable: Variable, profile: Profile | None, selected: bool) -> InputCard:
    measured = profile if profile and profile.missing_rate < 1 and variable.kind != "category" else None
    return InputCard(
        name=variable.name,
        unit=variable.unit,
        description=variable.description,
        aliases=variable.aliases,
        kind=variable.kind,
        levels=variable.levels,
        minimum=variable.minimum,
        maximum=variable.maximum,
        training_range=(measured.low, measured.high) if measured else None,
        mean=measured.mean if measured else None,
        sd=measured.sd if measured else None,
        missing_rate=profile.missing_rate if profile else None,
        selected=selected,
        reading=profile is None,
    )
