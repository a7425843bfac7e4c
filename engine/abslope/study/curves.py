"""Line figures: the criteria against sparsity, an overview against correlation, and SAEM's traces."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np

from abslope.plotting import COLOURS, GREY, INK, Axes, Figure, figure, render
from abslope.study.generator import SIGMA, simulate
from abslope.study.settings import Run, Setting
from abslope.study.summary import Summary, group_by, overall
from abslope.study.trial import CRITERIA, fit_sample

TRACED_TABLES = 3
Style = dict[str, Any]
_DOTS: Style = {"marker": ".", "linestyle": "none", "alpha": 0.3, "markeredgewidth": 0, "markersize": 6}
_REFERENCE: Style = {"linestyle": ":", "linewidth": 1}
_MANY = (*COLOURS, INK, GREY, "#a6b800", "#b2182b")


def draw_curves(rows: Sequence[Summary], lines: str, title: str, q: float) -> bytes:
    """A row of panels for each ρ and a colour for each value of the axis `lines`; published ones dashed."""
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


def draw_overview(rows: Sequence[Summary], title: str, q: float) -> bytes:
    """Each setting as a dot over its ρ, and each method's mean as a line."""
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
    """Two true effects, the liveliest null one and σ along SAEM's iterations, for three tables."""
    names = ("First true effect", "Last true effect", "Liveliest null effect", "σ")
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


def _draw_curve(axes: Axes, rows: Sequence[Summary], criterion: str, colour: str, published: bool) -> None:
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
