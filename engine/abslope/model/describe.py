"""From a model's document to its card."""

from math import prod

from abslope.model.card import InputCard, ModelCard
from abslope.model.document import Document
from abslope.model.estimates import term_name
from abslope.model.marginal import Marginaliser
from abslope.model.schema import Variable
from abslope.model.summary import Profile


def describe(document: Document, version: str, marginaliser: Marginaliser) -> ModelCard:
    schema, regression = document.schema, document.regression
    columns = schema.columns
    names = [column.name for column in columns]
    terms = {term_name(term.factors, names): term for term in marginaliser.terms}
    selected = {columns[j].variable.name for j in marginaliser.used}
    profiles = {c.variable.name: profile for c, profile in zip(columns, document.profiles, strict=True)}
    return ModelCard(
        version=version,
        target=schema.target.name,
        unit=schema.target.unit,
        synthetic=document.synthetic,
        thresholds=schema.thresholds,
        selected_variables=list(terms),
        baseline=regression.baseline,
        coefficients={
            name: term.coefficient * prod(map(marginaliser.coder.slope, term.factors))
            for name, term in terms.items()
        },
        standardised_effects={name: term.coefficient * term.sd for name, term in terms.items()},
        inclusion_probabilities=dict(zip(names, regression.probabilities, strict=True))
        | {name: term.probability for name, term in terms.items()},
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
