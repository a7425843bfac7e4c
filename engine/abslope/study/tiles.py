"""The paper's comparison tiles: each method and criterion over sparsity and signal strength."""

from collections.abc import Sequence
from textwrap import fill

import numpy as np

from abslope.arrays import Floats
from abslope.plotting import INK, Axes, figure, render
from abslope.study.summary import Summary, group_by
from abslope.study.trial import CRITERIA


def draw_tiles(rows: Sequence[Summary], title: str) -> bytes:
    """Lighter is smaller, on one scale from 0 to 1."""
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
