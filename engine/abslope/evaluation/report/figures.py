"""The report's figures, each as the data URI of an SVG image. No mark in them is a single patient."""

from base64 import b64encode
from collections.abc import Iterator, Sequence
from textwrap import fill

import numpy as np
from msgspec.structs import astuple

from abslope.evaluation.conclusions import by_size
from abslope.evaluation.notation import typeset
from abslope.evaluation.plan import MEAN, TREES
from abslope.evaluation.results import Assessment, Evaluation, MethodScore
from abslope.plotting import COLOURS, GREY, INK, Axes, Figure, figure, render
from abslope.scoring.results import CalibrationPoint, RiskScore
from abslope.scoring.uncertainty import IntervalEstimate
from abslope.wording import shown

PANEL = (3.6, 2.6)
"""In inches. Each panel is an image of its own, so that a phone can stack them and still show the text."""
MOST_CURVES = 20
MOST_EFFECTS = 40
MODEL_COLOUR = COLOURS[0]
RISK_TICKS = (0, 1, 2, 5, 10, 20, 40, 70, 100)
_LONGEST_LABEL = 26


def error_boxes(result: Evaluation, relative: bool = False) -> str:
    methods = sorted(result.methods, key=lambda method: -method.rmse.value)
    errors = [each.relative_error_by_split if relative else each.rmse_by_split for each in methods]
    with figure(4.2, 0.9 + 0.22 * len(methods)) as drawing:
        axes = drawing.subplots()
        for place, (method, values) in enumerate(zip(methods, errors, strict=True)):
            colour = MODEL_COLOUR if method is result.methods[0] else GREY
            _box(axes, place, [each for each in values if each is not None], colour)
        axes.set_yticks(range(len(methods)), [method.label for method in methods], fontsize=8)
        axes.get_yticklabels()[methods.index(result.methods[0])].set(color=MODEL_COLOUR, weight="bold")
        axes.set_xlabel("Relative error" if relative else _with_unit("RMSE", result))
        _keep_in_view(axes, errors)
        return _embed(drawing, result)


def value_calibration(result: Assessment) -> str:
    with figure(*PANEL) as drawing:
        axes = drawing.subplots()
        _curve(axes, result.calibration)
        axes.set(
            title=_short(result.model.target), xlabel=_with_unit("Predicted", result), ylabel="Mean observed"
        )
        return _embed(drawing, result)


def interval_calibration(result: Assessment) -> str:
    with figure(*PANEL) as drawing:
        axes = drawing.subplots()
        _curve(axes, [CalibrationPoint(each.level, each.observed) for each in result.coverage], 100)
        axes.set(title="Intervals", xlabel="Level of the interval (%)", ylabel="Patients inside it (%)")
        return _embed(drawing, result)


def risk_curve(result: Assessment, risk: RiskScore) -> str:
    with figure(*PANEL) as drawing:
        axes = drawing.subplots()
        _curve(axes, risk.curve, 100)
        _spread_low_risks(axes)
        axes.set(
            title=f"Calibration, below {risk.threshold:g}", xlabel="Predicted risk (%)", ylabel="Observed (%)"
        )
        return _embed(drawing, result)


def decision_curve(result: Assessment, risk: RiskScore) -> str:
    with figure(*PANEL) as drawing:
        axes, top = drawing.subplots(), 100 * risk.observed_rate.value
        cut_offs, model, flag_all = 100 * np.array([astuple(point) for point in risk.decision_curve]).T
        axes.plot(cut_offs, model, color=MODEL_COLOUR, label="Flag by this model", zorder=3)
        axes.plot(cut_offs, flag_all, color=COLOURS[1], linewidth=1, label="Flag everyone")
        axes.axhline(0, color=GREY, linewidth=1, linestyle="--", label="Flag no one")
        axes.set(title=f"Decision curve, below {risk.threshold:g}", xlabel="Cut-off of the risk (%)")
        axes.set(ylabel="Net benefit per 100 patients", xlim=(0, cut_offs[-1]))
        axes.set_ylim(max(min(model.min(), -0.1 * top), -top), 1.05 * top)
        axes.legend(fontsize=8)
        return _embed(drawing, result)


def forest(result: Evaluation) -> str:
    model = result.model
    terms, intervals = by_size(model)[:MOST_EFFECTS], model.posterior.intervals if model.posterior else {}
    with figure(4.2, 0.9 + 0.24 * len(terms)) as drawing:
        axes = drawing.subplots()
        for place, term in enumerate(terms):
            effect = model.standardised_effects[term]
            colour = MODEL_COLOUR if effect > 0 else COLOURS[1]
            filling = "none" if term in model.inherited_variables else "full"
            axes.plot(effect, place, marker="s", color=colour, markersize=5, fillstyle=filling)
            if term in intervals:
                axes.hlines(place, *intervals[term], color=colour, linewidth=1.2)
        axes.axvline(0, color=INK, linewidth=0.8)
        axes.set_yticks(range(len(terms)), list(map(_short, terms)))
        axes.set(ylim=(len(terms) - 0.4, -0.6), xlabel=_with_unit("Effect of one SD", result))
        return _embed(drawing, result)


def effect_curves(result: Assessment) -> Iterator[tuple[str, str]]:
    """Draw each variable's curve, all on the same scale, and describe it."""
    model, inputs = result.model, {each.name: each for each in result.model.inputs}
    names = [name for name in by_size(model) if name in model.curves][:MOST_CURVES]
    effects = [effect for name in names for effect in model.curves[name].effects]
    for name in names:
        curve, variable = model.curves[name], inputs.get(name)
        with figure(1.8, 1.7) as drawing:
            axes = drawing.subplots()
            axes.axhline(0, color=GREY, linewidth=0.8)
            axes.update_datalim([(0, min(effects)), (0, max(effects))], updatex=False)
            if variable and variable.kind == "number":
                axes.plot(curve.values, curve.effects, color=MODEL_COLOUR)
            else:
                labels = variable.levels if variable and variable.levels else ("no", "yes")
                ends = np.interp([0, 1], curve.values, curve.effects)
                axes.plot([0, 1], ends, "o", color=MODEL_COLOUR, markersize=6)
                axes.set_xticks([0, 1], [shown(label)[:9] for label in labels])
                axes.set_xlim(-0.5, 1.5)
            unit = f", {shown(typeset(variable.unit))}" if variable and variable.unit else ""
            axes.set_xlabel(fill(shown(name) + unit, 18, max_lines=2, placeholder="…"))
            image = _embed(drawing, result)
        yield image, f"What {name} adds to the prediction at each of its values."


def error_by_missing(result: Evaluation) -> str:
    groups = [(group, group.rmse) for group in result.by_missing if group.rmse]
    with figure(PANEL[0], 3.3) as drawing:
        axes, places = drawing.subplots(), range(len(groups))
        _points(axes, places, [rmse for _, rmse in groups], label="This model")
        axes.plot(np.array([group.rmse_of_mean for group, _ in groups]), "D", color=GREY, label="The mean")
        axes.set_xticks(places, [group.label for group, _ in groups])
        axes.set_xlim(-0.5, max(len(groups), 1) - 0.5)
        axes.set(title="As recorded", xlabel="Variables missing", ylabel=_with_unit("RMSE", result))
        drawing.legend(loc="outside lower center", ncols=2, fontsize=8)
        return _embed(drawing, result)


def error_by_hidden(result: Evaluation) -> str:
    with figure(PANEL[0], 3.3) as drawing:
        axes, shares = drawing.subplots(), [0, *(100 * share for share in result.hidden_shares)]
        for method, colour in zip(_few_methods(result), COLOURS, strict=False):
            style, ink = ("--", GREY) if method.name == MEAN else ("o-", colour)
            axes.plot(shares, [method.rmse.value, *method.rmse_hidden], style, color=ink, label=method.label)
        axes.set(title="With further values hidden", xlabel="Values hidden (%)", xticks=shares)
        axes.set_ylabel(_with_unit("RMSE", result))
        drawing.legend(loc="outside lower center", ncols=2, fontsize=7.5, columnspacing=0.8, handlelength=1.2)
        return _embed(drawing, result)


def _short(label: str) -> str:
    text = shown(label)
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"


def _few_methods(result: Evaluation) -> list[MethodScore]:
    """Choose the model, its best linear rival, the trees and the mean: more lines would hide each other."""
    model, *others, mean = result.methods
    linear = [method for method in others if method.name not in (model.name, *TREES)]
    best = sorted(linear, key=lambda method: method.rmse.value)[:1]
    return [model, *best, *(method for method in others if method.name in TREES), mean]


def _spread_low_risks(axes: Axes) -> None:
    """Most patients have a small risk, and would crowd into the corner of linear axes."""
    top = min(axes.get_xlim()[1], 100)
    ticks = [tick for tick in RISK_TICKS if tick <= top and not (top > 50 and tick == 2)]
    root = (lambda risk: np.sqrt(np.maximum(risk, 0)), np.square)
    axes.set_xscale("function", functions=root)
    axes.set_yscale("function", functions=root)
    axes.set(xticks=ticks, yticks=ticks, xlim=(0, top), ylim=(0, top))


def _box(axes: Axes, place: int, values: Sequence[float], colour: str) -> None:
    line = {"color": colour}
    axes.boxplot(
        [values],
        positions=[place],
        orientation="horizontal",
        widths=0.6,
        patch_artist=True,
        manage_ticks=False,
        showcaps=False,
        boxprops={"facecolor": (colour, 0.25), "edgecolor": colour},
        whiskerprops=line,
        medianprops={"color": INK, "linewidth": 1.5},
        flierprops={"markeredgecolor": colour, "markersize": 3},
    )


def _keep_in_view(axes: Axes, methods: Sequence[Sequence[float | None]]) -> None:
    """One wild error would squeeze every box into a line: end the axis, and point to what lies beyond."""
    errors = np.array(methods, dtype=np.float64)
    if np.isnan(errors).any():
        return
    typical = np.sort(errors.max(axis=1))[len(errors) // 2]
    end = typical + 1.5 * (typical - errors.min())
    beyond = np.flatnonzero(errors.max(axis=1) > end)
    if len(beyond) and end > errors.min():
        axes.set_xlim(errors.min() - 0.05 * (end - errors.min()), end)
        axes.plot(np.full(len(beyond), end), beyond, ">", color=COLOURS[1], markersize=5, clip_on=False)


def _curve(axes: Axes, points: Sequence[CalibrationPoint], scale: float = 1) -> None:
    if not points:
        axes.text(0.5, 0.5, "Too few patients", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    predicted = [scale * point.predicted for point in points]
    _points(axes, predicted, [point.observed for point in points], scale)
    ends = (*axes.get_xlim(), *axes.get_ylim())
    both = (min(ends), max(ends))
    diagonal = (min(both[0], 0), both[1])  # from zero, where the axes of a risk begin
    axes.plot(diagonal, diagonal, "--", color=GREY, linewidth=1, zorder=1)
    axes.set(xlim=both, ylim=both)


def _points(
    axes: Axes,
    places: Sequence[float],
    estimates: Sequence[IntervalEstimate],
    scale: float = 1,
    label: str = "",
) -> None:
    ends = scale * np.array([(each.lower, each.value, each.upper) for each in estimates]).reshape(-1, 3).T
    margins = np.diff(ends, axis=0)
    axes.errorbar(places, ends[1], margins, fmt="o", color=MODEL_COLOUR, elinewidth=1, label=label)


def _with_unit(label: str, result: Assessment) -> str:
    return f"{label}, {shown(typeset(result.model.unit))}" if result.model.unit else label


def _embed(drawing: Figure, result: Assessment) -> str:
    if result.synthetic:  # a figure may be copied out of the page
        drawing.suptitle("SYNTHETIC", x=0.995, ha="right", color="#a4262c", size=7, weight="bold")
    return "data:image/svg+xml;base64," + b64encode(render(drawing, "svg")).decode()
