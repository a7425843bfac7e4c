"""The report's figures, each as the data URI of an SVG image. No mark in them is a single patient."""

from base64 import b64encode
from collections.abc import Sequence
from textwrap import fill
from typing import Any

import numpy as np
from msgspec.structs import astuple

from abslope.evaluation.notation import typeset
from abslope.evaluation.plan import MEAN, TREES
from abslope.evaluation.results import Assessment, Evaluation, MethodScore
from abslope.model.card import ModelCard
from abslope.plotting import COLOURS, GREY, INK, Axes, Figure, figure, render
from abslope.scoring.results import CalibrationPoint
from abslope.scoring.uncertainty import IntervalEstimate
from abslope.wording import shown

WIDTH = 8.6
PANELS_ACROSS = 3
CURVES_ACROSS = 5
MOST_CURVES = 20
MOST_EFFECTS = 40
MODEL_COLOUR = COLOURS[0]
RISK_TICKS = (0, 1, 2, 5, 10, 20, 40, 70, 100)
_BELOW: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "ncols": 2, "fontsize": 8}


def error_boxes(result: Evaluation) -> str:
    methods = sorted(result.methods, key=lambda method: -method.rmse.value)
    with figure(WIDTH, 0.9 + 0.24 * len(methods)) as drawing:
        absolute, relative = drawing.subplots(1, 2, sharey=True)
        for place, method in enumerate(methods):
            colour = MODEL_COLOUR if method is result.methods[0] else GREY
            _box(absolute, place, method.rmse_by_split, colour)
            _box(
                relative, place, [each for each in method.relative_error_by_split if each is not None], colour
            )
        absolute.set_yticks(range(len(methods)), [method.label for method in methods])
        absolute.get_yticklabels()[methods.index(result.methods[0])].set(color=MODEL_COLOUR, weight="bold")
        absolute.set_xlabel(_with_unit("Error (RMSE)", result))
        relative.set_xlabel("Relative error")
        _keep_in_view(absolute, [method.rmse_by_split for method in methods])
        _keep_in_view(relative, [method.relative_error_by_split for method in methods])
        return _embed(drawing, result)


def calibration(result: Assessment) -> str:
    with figure(WIDTH, 3.1) as drawing:
        values, levels = drawing.subplots(1, 2)
        _curve(values, result.calibration)
        values.set(xlabel=_with_unit("Predicted", result), ylabel="Mean observed")
        values.set_title(shown(result.model.target))
        _curve(levels, [CalibrationPoint(each.level, each.observed) for each in result.coverage], 100)
        levels.set(title="Intervals", xlabel="Level of the interval (%)", ylabel="Patients inside it (%)")
        return _embed(drawing, result)


def risk_curves(result: Assessment) -> str:
    risks = [risk for risk in result.risks if risk.curve]
    rows = -(-len(risks) // PANELS_ACROSS)
    with figure(WIDTH, 2.8 * rows) as drawing:
        for place, risk in enumerate(risks, start=1):
            axes = drawing.add_subplot(rows, PANELS_ACROSS, place)
            _curve(axes, risk.curve, 100)
            _spread_low_risks(axes)
            axes.set(title=f"Below {risk.threshold:g}", xlabel="Predicted risk (%)", ylabel="Observed (%)")
        return _embed(drawing, result)


def decision_curves(result: Assessment) -> str:
    risks = [risk for risk in result.risks if risk.decision_curve]
    rows = -(-len(risks) // PANELS_ACROSS)
    with figure(WIDTH, 0.3 + 2.6 * rows) as drawing:
        for place, risk in enumerate(risks, start=1):
            axes = drawing.add_subplot(rows, PANELS_ACROSS, place)
            cut_offs, model, flag_all = 100 * np.array([astuple(point) for point in risk.decision_curve]).T
            axes.plot(cut_offs, model, color=MODEL_COLOUR, label="Flag by this model", zorder=3)
            axes.plot(cut_offs, flag_all, color=COLOURS[1], linewidth=1, label="Flag everyone")
            axes.axhline(0, color=GREY, linewidth=1, linestyle="--", label="Flag no one")
            top = 100 * risk.observed_rate.value
            axes.set(
                title=f"Below {risk.threshold:g}",
                xlabel="Cut-off of the risk (%)",
                ylabel="Net benefit per 100 patients",
            )
            axes.set(xlim=(0, cut_offs[-1]), ylim=(max(min(model.min(), -0.1 * top), -top), 1.05 * top))
        drawing.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, fontsize=8)
        return _embed(drawing, result)


def by_size(model: ModelCard) -> list[str]:
    """The selected terms, strongest first."""
    return sorted(model.standardised_effects, key=lambda term: -abs(model.standardised_effects[term]))


def forest(result: Evaluation) -> str:
    model = result.model
    terms, intervals = by_size(model)[:MOST_EFFECTS], model.posterior.intervals if model.posterior else {}
    with figure(WIDTH, 0.9 + 0.26 * len(terms)) as drawing:
        axes = drawing.subplots()
        for place, term in enumerate(terms):
            effect = model.standardised_effects[term]
            colour = MODEL_COLOUR if effect > 0 else COLOURS[1]
            axes.plot(effect, place, "s", color=colour, markersize=5)
            if term in intervals:
                axes.hlines(place, *intervals[term], color=colour, linewidth=1.2)
        axes.axvline(0, color=INK, linewidth=0.8)
        axes.set_yticks(range(len(terms)), [shown(term) for term in terms])
        axes.set(ylim=(len(terms) - 0.4, -0.6), xlabel=_with_unit("Effect of one standard deviation", result))
        return _embed(drawing, result)


def effect_curves(result: Assessment) -> str:
    model = result.model
    names = [name for name in by_size(model) if name in model.curves][:MOST_CURVES]
    inputs, rows = {each.name: each for each in model.inputs}, -(-len(names) // CURVES_ACROSS)
    with figure(WIDTH, 0.3 + 1.8 * rows) as drawing:
        across = max(PANELS_ACROSS, -(-len(names) // rows))
        panels = drawing.subplots(rows, across, sharey=True, squeeze=False).ravel()
        for axes, name in zip(panels, names, strict=False):
            curve, variable = model.curves[name], inputs.get(name)
            axes.axhline(0, color=GREY, linewidth=0.8)
            if variable and variable.kind == "number":
                axes.plot(curve.values, curve.effects, color=MODEL_COLOUR)
            else:
                labels = variable.levels if variable and variable.levels else ("no", "yes")
                axes.plot(
                    [0, 1],
                    np.interp([0, 1], curve.values, curve.effects),
                    "o",
                    color=MODEL_COLOUR,
                    markersize=6,
                )
                axes.set_xticks([0, 1], [shown(label)[:14] for label in labels])
                axes.set_xlim(-0.5, 1.5)
            unit = f", {shown(typeset(variable.unit))}" if variable and variable.unit else ""
            axes.set_xlabel(fill(shown(name) + unit, 20, max_lines=2, placeholder="…"))
        for axes in panels[len(names) :]:
            axes.set_visible(False)
        drawing.supylabel(_with_unit("Effect", result), fontsize="medium")
        return _embed(drawing, result)


def error_against_missing(result: Evaluation) -> str:
    groups = [(group, group.rmse) for group in result.by_missing if group.rmse]
    with figure(WIDTH, 3.5) as drawing:
        observed, hidden = drawing.subplots(1, 2)
        places = range(len(groups))
        _points(observed, places, [rmse for _, rmse in groups], label="This model")
        observed.plot(places, [group.rmse_of_mean for group, _ in groups], "D", color=GREY, label="The mean")
        observed.set_xticks(places, [group.label for group, _ in groups])
        observed.set_xlim(-0.5, max(len(groups), 1) - 0.5)
        observed.set(title="As recorded", xlabel="Variables missing", ylabel=_with_unit("RMSE", result))
        observed.legend(**_BELOW)
        shares = [0, *(100 * share for share in result.hidden_shares)]
        for method, colour in zip(_few_methods(result), COLOURS, strict=False):
            style = {"color": GREY, "ls": "--"} if method.name == MEAN else {"color": colour, "marker": "o"}
            hidden.plot(shares, [method.rmse.value, *method.rmse_hidden], label=method.label, **style)
        hidden.set(title="With further values hidden", xlabel="Values hidden (%)", xticks=shares)
        hidden.legend(**_BELOW)
        return _embed(drawing, result)


def _few_methods(result: Evaluation) -> list[MethodScore]:
    """The model, its best linear competitor, the trees and the mean: more lines would hide each other."""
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
        drawing.suptitle("SYNTHETIC", x=0.995, ha="right", color="#a4262c", size=8, weight="bold")
    return "data:image/svg+xml;base64," + b64encode(render(drawing, "svg")).decode()
