"""From a model's document to its card."""

from abslope.model.card import Curve, InputCard, ModelCard, SlipCard
from abslope.model.document import ModelFile, Profile
from abslope.model.marginalisation.forecast import risk_names
from abslope.model.marginalisation.forms import Marginalisation
from abslope.model.outcome.linear import term_name
from abslope.schema.analytes import conversion_for
from abslope.schema.variables import Variable


def describe(document: ModelFile, version: str, marginalisation: Marginalisation) -> ModelCard:
    schema, columns = document.schema, document.schema.columns
    minor = document.variables_by("minor")
    terms = zip(marginalisation.names, marginalisation.effects(), strict=True)
    effects = {name: effect for name, effect in terms if name not in minor}
    used = (columns[j] for j in marginalisation.used)
    selected = {c.variable.gap_of or c.variable.name for c in used if c.name not in minor}
    profiles = {c.variable.name: profile for c, profile in zip(columns, document.profiles, strict=True)}
    profiles |= document.readings
    group_of = {name: group.name for group in schema.groups for name in group.inputs}
    curves = zip(marginalisation.names, marginalisation.curves(), strict=False)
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
        inclusion_probabilities=_probabilities(document),
        inputs=[
            _input_card(
                v, profiles.get(v.name), v.name in selected, v in schema.readings, group_of.get(v.name, "")
            )
            for v in schema.inputs
            if not v.gap_of
        ],
        derivations=schema.derivations,
        training=document.training,
        form=document.training.form,
        rates=dict(zip(risk_names(schema.thresholds), document.rates, strict=False)),
        curves={name: Curve(x.tolist(), y.tolist()) for name, (x, y) in curves if name not in minor},
        posterior=document.posterior,
        target_labels=schema.target.labels,
        groups=schema.groups,
        extremes=schema.extremes,
        pairs=schema.pairs,
        sources=document.sources,
        inherited_variables=document.variables_by("inherited"),
        inherited_inputs=document.inherited_inputs,
        minor_variables=minor,
        events=dict(zip(risk_names(schema.thresholds), document.events, strict=False)),
    )


def _probabilities(document: ModelFile) -> dict[str, float]:
    """Give the posterior's probabilities. Format 1 has only those of the method that selected."""
    if document.posterior or not document.regression:
        return document.posterior.probabilities if document.posterior else {}
    names, terms = [column.name for column in document.schema.columns], document.regression.terms
    own = dict(zip(names, document.regression.probabilities, strict=True))
    return own | {term_name(term.factors, names): term.probability for term in terms}


def _input_card(
    variable: Variable, profile: Profile | None, selected: bool, reading: bool, group: str
) -> InputCard:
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
        reading=reading,
        labels=variable.labels,
        group=group,
        moment=variable.moment,
        slips=tuple(
            SlipCard(slip.unit, slip.above, slip.up_to, *(conversion_for(variable, slip.unit) or ()))
            for slip in variable.slips
        ),
        worse_below=variable.worse_below,
        worse_above=variable.worse_above,
    )
