"""`abslope train`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from abslope.wording import listed
from abslope_service.cli import options as shared
from abslope_service.cli.progress import training_progress
from abslope_service.cli.reading import Reading, TableFiles
from abslope_service.console import (
    SYNTHETIC_MARK,
    check_output,
    say,
    show,
    show_json,
    show_table,
    shows_unicode,
)

if TYPE_CHECKING:
    from abslope.model.card import ModelCard
    from abslope.model.model import Model


@shared.with_groups
def train(
    files: TableFiles,
    out: Annotated[Path, Option(metavar="MODEL", help="Where to write the model file.")],
    reading: Reading,
    options: shared.Training,
    jobs: shared.Jobs = None,
    as_json: shared.AsJson = False,
) -> None:
    """Train a model on a table with missing values."""
    import msgspec

    check_output(out, *reading.inputs(files))
    shared.spare_sources(out, options)
    dataset = reading.load(files, sources=options.sources)
    say("Training (the first run after an install also compiles the solver, which takes several seconds)")
    from abslope.training.train import train_model

    with training_progress() as progress:
        model = train_model(dataset, options, progress=progress, n_jobs=jobs)
    model.save(out)
    say(f"Saved model {model.version} to {out}")
    if as_json:
        show_json(
            {"path": str(out), **msgspec.to_builtins(model.describe()), "data_notices": dataset.notices}
        )
    else:
        show_model(model)


def show_model(model: "Model") -> None:
    card = model.describe()
    if card.synthetic:
        show(SYNTHETIC_MARK)
    unit = f" ({card.unit})" if card.unit else ""
    show(f"Model {card.version} of {card.target}{unit}, from {card.training.rows:,} rows")
    show()
    if card.selected_variables:
        effects = ("Effect per SD", "95% interval", "Effect per unit")
        header = ("Selected", "Curve", *effects, "Inclusion probability", "Missing")
        show_table(header, _effect_rows(model, card), 2)
    elif card.minor_variables:
        show("No variable was selected: none has enough evidence of its own.")
    else:
        show("No variable was selected, so the model predicts the mean for everyone.")
    show()
    if card.sources:
        _show_sources(card)
    for line in _footnotes(card):
        show(line)


def _show_sources(card: "ModelCard") -> None:
    rows = [
        [
            source.version + " (synthetic)" * source.synthetic,
            f"{source.patients:,}",
            f"{source.weight:.2f}",
            "" if source.skill is None else f"{source.skill:z.1f}",
        ]
        for source in card.sources
    ]
    show_table(("Source", "Patients", "Weight", "Skill here"), rows, 1)
    show()
    if (scores := card.training.borrowing) and scores.rmse:
        source = "The source as it is" if len(rows) == 1 else "The weightiest source as it is"
        rows = [
            [
                label,
                f"{scores.skill[key]:z.1f}" if key in scores.skill else "",
                f"{scores.rmse[key]:.4g}",
                f"{scores.coverage[key]:.0%}",
            ]
            for key, label in (("source", source), ("alone", "Trained alone"), ("result", "The result"))
        ]
        show_table(("Out of fold, on these patients", "Skill", "RMSE", "In the 90% interval"), rows, 1)
        show()


def _effect_rows(model: "Model", card: "ModelCard") -> list[list[str]]:
    rates = {c.name: p.missing_rate for c, p in zip(model.schema.columns, model.profiles, strict=True)}
    effects = card.standardised_effects
    return [
        [
            f"{name} *" if name in card.inherited_variables else name,
            _sketch(card, name),
            f"{effects[name]:+.4g}",
            "{:+.3g} to {:+.3g}".format(*card.posterior.intervals[name]) if card.posterior else "",
            f"{card.coefficients[name]:+.4g}",
            f"{card.inclusion_probabilities[name]:.2f}",
            f"{rates[name]:.1%}" if name in rates else "",
        ]
        for name in sorted(effects, key=lambda name: -abs(effects[name]))
    ]


def _sketch(card: "ModelCard", name: str) -> str:
    """From the lowest value to the highest, on one scale for all variables."""
    import numpy as np

    if name not in card.curves:
        return ""
    curve, effects = card.curves[name], np.concatenate([curve.effects for curve in card.curves.values()])
    heights = np.interp(np.linspace(curve.values[0], curve.values[-1], 10), curve.values, curve.effects)
    bars = "▁▂▃▄▅▆▇█" if shows_unicode() else "_.,-~=*^"
    steps = np.interp(heights, (effects.min(), effects.max()), (0, len(bars) - 1))
    return "".join(bars[round(step)] for step in steps)


def _footnotes(card: "ModelCard") -> list[str]:
    training, lines = card.training, []
    if card.inherited_variables:
        lines.append(
            "* Inherited: its probability and the width of its interval rest on a source's patients. "
            f"The false discovery rate of {training.q:g} holds for the others, which were found here."
        )
    if card.minor_variables:
        lines.append(f"Not selected, but kept with a shrunken effect: {listed(card.minor_variables, 60)}.")
    minor = {name.partition("=")[0] for name in card.minor_variables}
    if others := [e.name for e in card.inputs if not (e.selected or e.reading or e.name in minor)]:
        more = f" and {len(others) - 30:,} more" if len(others) > 30 else ""
        lines.append(f"Not selected, but used to impute: {', '.join(others[:30])}{more}.")
    if card.selected_variables:
        slopes = "A curve's effect is its mean slope. " if card.form == "flexible" else ""
        lines.append(f"{slopes}Effects are associations, not causes; probabilities are the posterior's.")
    lines += [
        f"At least one of {listed(found.names)} has an effect (probability {found.probability:.2f})."
        for found in (card.posterior.credible_sets if card.posterior else ())
        if len(found.names) > 1
    ]
    lines.append(training.form_reason or f"Form: {training.form}, as asked.")
    state = "converged" if training.converged else "DID NOT CONVERGE"
    lines.append(
        f"Fit: {training.method} at q = {training.q:g}, {state} in {training.iterations} iterations; "
        f"transform: {training.transform}; residual SD {training.sigma:.4g}."
    )
    if validation := training.validation:
        explained = max(0.0, 1 - (validation.rmse / validation.rmse_of_mean) ** 2)
        lines.append(
            f"Out of fold: RMSE {validation.rmse:.4g}, against {validation.rmse_of_mean:.4g} for the mean; "
            f"the model explains {explained:.0%} of the variance."
        )
        if validation.skill:
            skills = ", ".join(f"{skill:z.1f} below {name}" for name, skill in validation.skill.items())
            lines.append(f"Skill of the risks (0 is the rate for all patients, 100 is certainty): {skills}.")
    if card.form == "flexible":
        return [*lines, "Intervals and risks: from the fitted distribution of the target."]
    form = "calibrated on out-of-fold residuals" if training.calibrated else "Gaussian, not calibrated"
    return [*lines, f"Intervals and risks: {form}."]
