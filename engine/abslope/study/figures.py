"""The figures that a study's grid calls for: curves, an overview, SAEM's traces and the paper's tiles."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import cycle
from textwrap import fill
from typing import Any

import numpy as np

from abslope.arrays import Floats
from abslope.plotting import COLOURS, GREY, INK, Axes, Figure, figure, render
from abslope.study.generator import SIGMA, simulate
from abslope.study.settings import AXES, Run, Setting, StudyPlan
from abslope.study.summary import SettingSummary, group_by, overall
from abslope.study.trial import CRITERIA, fit_sample

Drawing = tuple[str, Callable[[], bytes]]
Values = tuple[tuple[str, object], ...]
TRACED_TABLES = 3
Style = dict[str, Any]
_DOTS: Style = {"marker": ".", "linestyle": "none", "alpha": 0.3, "markeredgewidth": 0, "markersize": 6}
_REFERENCE: Style = {"linestyle": ":", "linewidth": 1}
_MANY = (*COLOURS, INK, GREY, "#a6b800", "#b2182b")


def plan_figures(
    plan: StudyPlan, ours: Sequence[SettingSummary], published: Sequence[SettingSummary] = ()
) -> Iterator[Drawing]:
    """The file name of each figure, and the function that draws it as a PNG."""
    varied = {axis for axis in AXES if len({getattr(setting, axis) for setting in plan.settings}) > 1}

    def name(kind: str, fixed: Values) -> str:
        return (
            "-".join([kind, *(f"{axis}_{_text(value)}" for axis, value in fixed if axis in varied)]) + ".png"
        )

    everything = [*ours, *published]
    for fixed, rows in _slices(everything, "missing", "rho", "signal", "k").items():
        yield name("overview", fixed), partial(draw_overview, rows, _title(fixed), plan.q)
    if "saem" in plan.methods:
        traced = min(plan.settings, key=_unlike_traced)
        yield "saem-traces.png", partial(draw_traces, traced, _title(_values(traced)), plan.q, plan.seed)
    for fixed, rows in _slices(everything, "signal", "k").items():
        if len({row.label for row in rows}) > 1:
            yield name("tiles", fixed), partial(draw_tiles, rows, _title(fixed))
    for method, own in group_by(ours, lambda row: row.method).items():
        for lines in [axis for axis in ("signal", "missing") if axis in varied] or ["signal"]:
            for fixed, rows in _slices([*own, *_counterpart(method, published)], lines, "rho", "k").items():
                if lines == "signal" or len({row.setting.missing for row in rows}) > 1:
                    title = f"{own[0].label}: {_title(fixed)}"
                    yield name(f"curves-{method}", fixed), partial(draw_curves, rows, lines, title, plan.q)


def _slices(rows: Sequence[SettingSummary], *free: str) -> dict[Values, list[SettingSummary]]:
    """Group the rows that agree on every axis but the free ones."""
    return group_by(rows, lambda row: _values(row.setting, *free))


def _values(setting: Setting, *left_out: str) -> Values:
    return tuple((axis, getattr(setting, axis)) for axis in AXES if axis not in left_out)


def _counterpart(method: str, published: Sequence[SettingSummary]) -> list[SettingSummary]:
    """The published figures of the same method if there are any, or else of the first one."""
    by_method = group_by(published, lambda row: row.method)
    return by_method.get(method) or next(iter(by_method.values()), [])


def _unlike_traced(setting: Setting) -> tuple[float, ...]:
    """The distance from the setting whose traces the paper shows."""
    return abs(setting.signal - 3), abs(setting.k - 10), abs(setting.missing - 0.1), abs(setting.rho)


def _title(fixed: Values) -> str:
    usual = Setting()
    telling = [(a, value) for a, value in fixed if AXES[a] is not str or value != getattr(usual, a)]
    return ", ".join(f"{'ρ' if axis == 'rho' else axis} = {_text(value)}" for axis, value in telling)


def _text(value: object) -> str:
    return str(value).removesuffix(".0")


def draw_curves(rows: Sequence[SettingSummary], lines: str, title: str, q: float) -> bytes:
    """Draw a row of panels for each ρ, coloured by the axis `lines`. Published figures are dashed."""
    by_rho = group_by(rows, lambda row: row.setting.rho)
    colours = dict(zip(sorted({getattr(row.setting, lines) for row in rows}), cycle(COLOURS)))
    with figure(10.5, 1 + 1.9 * len(by_rho)) as drawing:
        panels = drawing.subplots(len(by_rho), len(CRITERIA), sharex=True, sharey="col", squeeze=False)
        for strip, (rho, members) in zip(panels, sorted(by_rho.items()), strict=True):
            curves = group_by(members, lambda row: (getattr(row.setting, lines), row.published))
            for axes, criterion in zip(strip, CRITERIA, strict=True):
                for (value, published), points in curves.items():
                    _draw_curve(axes, points, criterion, colours[value], published)
                axes.set_xticks(sorted({row.setting.k for row in rows}))
            strip[0].set_ylabel(f"ρ = {rho:g}")
        _finish(panels[0], panels[-1], "true effects, k", q)
        drawing.suptitle(title)
        for axes in panels[1:, 1]:
            _mark_level(axes, q)
        keys = [(f"{lines} {value:g}", colour, False) for value, colour in colours.items()]
        _add_legend(drawing, keys + [(row.label, GREY, True) for row in rows if row.published][:1])
        return render(drawing)


def draw_overview(rows: Sequence[SettingSummary], title: str, q: float) -> bytes:
    """Draw each setting as a dot over its ρ, and each method's mean as a line."""
    methods = group_by(rows, lambda row: row.label)
    rhos = sorted({row.setting.rho for row in rows})
    offsets = (np.arange(len(methods)) - (len(methods) - 1) / 2) * 0.6 / len(methods)
    keys = [(label, colour, methods[label][0].published) for label, colour in zip(methods, cycle(_MANY))]
    with figure(10.5, 3.4) as drawing:
        panels = drawing.subplots(1, len(CRITERIA))
        for axes, criterion in zip(panels, CRITERIA, strict=True):
            for (label, colour, published), offset in zip(keys, offsets, strict=True):
                known = [row for row in methods[label] if criterion in row.criteria]
                dots = [(row.setting.rho, row.criteria[criterion].mean) for row in known]
                means = sorted(
                    (o.rho or 0, o.criteria[criterion].mean) for o in overall(known, q, by_rho=True)
                )
                for points, style in ((dots, _DOTS), (means, _line_style(published))):
                    places = [rhos.index(rho) + offset for rho, _ in points]
                    axes.plot(places, [value for _, value in points], color=colour, **style)
            axes.set_xticks(range(len(rhos)), [f"{rho:g}" for rho in rhos])
        _finish(panels, panels, "correlation, ρ", q)
        drawing.suptitle(title)
        _add_legend(drawing, keys)
        return render(drawing)


def draw_traces(setting: Setting, title: str, q: float, seed: int) -> bytes:
    """Plot two true effects, the largest null one and σ against SAEM's iterations, for three tables."""
    names = ("First true effect", "Last true effect", "Largest null effect", "σ")
    with figure(10.5, 3) as drawing:
        panels = drawing.subplots(1, len(names))
        for replication, colour in zip(range(TRACED_TABLES), COLOURS, strict=False):
            sample = simulate(setting, replication, seed)
            trace = fit_sample(Run("saem", setting, replication), sample, q).trace_
            real, null = np.flatnonzero(sample.beta), np.flatnonzero(sample.beta == 0)
            by_movement = null[np.argsort(np.abs(trace.beta[:, null]).sum(axis=0), kind="stable")]
            series = [
                (axes, trace.beta[:, column], sample.beta[column])
                for axes, columns in zip(panels, (real[:1], real[-1:], by_movement[-1:]), strict=False)
                for column in columns
            ]
            for axes, values, truth in [*series, (panels[-1], trace.sigma, SIGMA)]:
                axes.plot(np.arange(1, len(values) + 1), values, color=colour, linewidth=1)
                axes.axhline(truth, color=INK if setting.effects == "equal" else colour, **_REFERENCE)
        for axes, name in zip(panels, names, strict=True):
            axes.set(title=name, xlabel="iteration")
        drawing.suptitle(f"SAEM on three tables (truth dotted): {title}")
        return render(drawing)


def _line_style(published: bool) -> Style:
    if published:
        return {"marker": "o", "linestyle": "--", "linewidth": 1, "markerfacecolor": "white"}
    return {"marker": "o"}


def _draw_curve(
    axes: Axes, rows: Sequence[SettingSummary], criterion: str, colour: str, published: bool
) -> None:
    known = sorted((row for row in rows if criterion in row.criteria), key=lambda row: row.setting.k)
    estimates = [row.criteria[criterion] for row in known]
    axes.errorbar(
        [row.setting.k for row in known],
        [estimate.mean for estimate in estimates],
        None if published else [estimate.se or 0 for estimate in estimates],
        color=colour,
        elinewidth=0.8,
        **_line_style(published),
    )


def _finish(top: Sequence[Axes], bottom: Sequence[Axes], x_label: str, q: float) -> None:
    _mark_level(top[1], q)
    for upper, lower, title in zip(top, bottom, CRITERIA.values(), strict=True):
        highest = 1 if title == "Power" else upper.get_ylim()[1]
        upper.set(title=title, ylim=(-0.03 * highest, 1.03 * highest))
        lower.set_xlabel(x_label)


def _mark_level(axes: Axes, q: float) -> None:
    axes.axhline(q, color=INK, **_REFERENCE)


def _add_legend(drawing: Figure, keys: Sequence[tuple[str, str, bool]]) -> None:
    axes = drawing.axes[0]
    handles = [axes.plot([], [], color=colour, **_line_style(published))[0] for _, colour, published in keys]
    drawing.legend(handles, [label for label, _, _ in keys], loc="outside lower center", ncols=6)


def draw_tiles(rows: Sequence[SettingSummary], title: str) -> bytes:
    """Draw a heat map of each method and criterion. All share one scale, from 0 (light) to 1."""
    methods = group_by(rows, lambda row: row.label)
    sizes = sorted({row.setting.k for row in rows})
    signals = sorted({row.setting.signal for row in rows})
    width = min(max(7, 0.7 + len(methods) * max(1.1, 0.3 * len(sizes))), 40)
    height = min(1.3 + len(CRITERIA) * max(0.9, 0.3 * len(signals)), 40)
    with figure(width, height) as drawing:
        panels = drawing.subplots(len(CRITERIA), len(methods), squeeze=False)
        for column, (label, members) in zip(panels.T, methods.items(), strict=True):
            for axes, criterion in zip(column, CRITERIA, strict=True):
                values = np.full((len(signals), len(sizes)), np.nan)
                for row in members:
                    if estimate := row.criteria.get(criterion):
                        values[signals.index(row.setting.signal), sizes.index(row.setting.k)] = estimate.mean
                _draw_tile(axes, values)
            column[0].set_title(fill(label, 17))
            column[-1].set_xticks(range(len(sizes)), map(str, sizes))
        for axes, name in zip(panels[:, 0], CRITERIA.values(), strict=True):
            axes.set_yticks(range(len(signals)), [f"{signal:g}" for signal in signals])
            axes.set_ylabel(f"{name}\nsignal")
        drawing.supxlabel("true effects, k", fontsize="medium")
        drawing.suptitle(title)
        return render(drawing)


def _draw_tile(axes: Axes, values: Floats) -> None:
    axes.imshow(values, cmap="Blues", vmin=0, vmax=1, origin="lower", aspect="auto", interpolation="nearest")
    axes.set(xticks=[], yticks=[], frame_on=False)
    axes.tick_params(length=0)
    axes.grid(visible=False)
    for row, column in np.argwhere(~np.isnan(values)):
        value = values[row, column]
        colour = "white" if value > 0.6 else INK
        text = f"{value:.2f}".removeprefix("0")
        axes.text(column, row, text, ha="center", va="center", size=7, color=colour, in_layout=False)
