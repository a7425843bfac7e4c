"""A fit's effects as a table: for a terminal, a notebook, a DataFrame or a forest plot."""

import html
import math
import os
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import narwhals as nw
import numpy as np

from abslope.arrays import Bools, Floats, Ints
from abslope.errors import InputError
from abslope.fit.posterior.effects import EffectPosterior
from abslope.wording import counted, listed, shown

if TYPE_CHECKING:
    from abslope.plotting import Figure

ALL_SHOWN = 30
"""With more terms, only those in the model, in a credible set or of some probability are printed."""
LEAST_SHOWN = 0.1
SET_LEVEL = 0.9
NOTE_WIDTH = 78


@dataclass(frozen=True)
class FitFacts:
    """What a summary says besides the posterior. The arrays have one entry for each term."""

    target: str
    method: str
    q: float
    rows: int
    names: Sequence[str]
    references: Mapping[str, str]
    """The first level of each column of labels."""
    coef: Floats
    support: Bools
    always: Bools
    missing: Floats
    step: Floats
    """The change in a term whose effect is plotted."""
    notices: Sequence[str]


class FitSummary:
    """The effects of a fit, with their uncertainty. `ABSLOPE.summary` makes one.

    Print it, or leave it as the last line of a notebook's cell.
    """

    def __init__(self, facts: FitFacts, posterior: EffectPosterior, level: float) -> None:
        self._facts, self._posterior = facts, posterior
        self._ends, self._level = posterior.interval(level), float(level)
        self._sets = posterior.credible_sets(SET_LEVEL)

    def to_frame(self, backend: str = "pandas") -> Any:
        """Every term, in the order of `coef_`.

        Parameters
        ----------
        backend : {"pandas", "polars", "pyarrow"}, default "pandas"
            The library of the frame, which must be installed.

        Returns
        -------
        DataFrame
            `term` (the index, in pandas), `estimate`, `std_error`, `lower`, `upper`, `inclusion_probability`,
            `selected`, `always`, `credible_set` (a number that its members share, or 0), `coef` (as `predict`
            uses it) and `missing` (a share of the rows).
        """
        if backend not in ("pandas", "polars", "pyarrow"):
            raise InputError(f"backend must be pandas, polars or pyarrow, not {backend!r}", field="backend")
        facts, posterior = self._facts, self._posterior
        columns = {
            "term": list(facts.names),
            "estimate": posterior.estimate,
            "std_error": posterior.std_error,
            "lower": self._ends[:, 0],
            "upper": self._ends[:, 1],
            "inclusion_probability": posterior.inclusion_probability,
            "selected": facts.support & ~facts.always,
            "always": facts.always,
            "credible_set": self._set_numbers(),
            "coef": facts.coef,
            "missing": facts.missing,
        }
        copies = {title: values.copy() for title, values in columns.items()}  # type: ignore[attr-defined]
        frame = nw.from_dict(copies, backend=nw.Implementation.from_string(backend)).to_native()  # type: ignore[arg-type]
        return frame.set_index("term") if backend == "pandas" else frame

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """A forest plot of the printed terms, beside their inclusion probabilities.

        Parameters
        ----------
        path : str or path, optional
            A file to save it in, whose suffix gives the format.

        Returns
        -------
        matplotlib.figure.Figure
            Effects are for one standard deviation of a term, or between its values if it has only two.
        """
        from abslope.plotting import COLOURS, GREY, INK, figure

        facts, posterior = self._facts, self._posterior
        terms = np.array([j for j in self._shown() if not np.isnan(posterior.estimate[j])], dtype=np.int64)
        colours = [INK if facts.always[j] else COLOURS[0] if facts.support[j] else GREY for j in terms]
        places, step = -np.arange(len(terms)), facts.step[terms]
        with figure(7.5, 1.2 + 0.24 * len(terms)) as drawing:
            effects, chances = drawing.subplots(1, 2, sharey=True, width_ratios=(3, 1))
            effects.axvline(0, color=GREY, linewidth=0.8)
            effects.hlines(places, *(self._ends[terms].T * step), colors=colours)
            effects.scatter(posterior.estimate[terms] * step, places, color=colours, zorder=3)
            effects.set_yticks(places, [shown(facts.names[j]) for j in terms], parse_math=False)
            effects.set_xlabel(
                f"Change in {shown(facts.target)} for one SD or a level ({self._level * 100:g}% interval)"
            )
            effects.set_title("Blue: selected. Black: always in. Grey: not selected.", loc="left")
            probability = np.where(facts.always, 0, posterior.inclusion_probability)[terms]
            chances.barh(places, probability, height=0.6, color=colours)
            chances.set(xlim=(0, 1), xlabel="P(effect)")
            if path is not None:
                drawing.savefig(path, dpi=150)
        return drawing

    def __repr__(self) -> str:
        rows = self._table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        head, *body = (
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for name, *cells in rows
        )
        width = sum(widths) + 2 * (len(widths) - 1)
        notes = [textwrap.fill(n, max(width, NOTE_WIDTH), subsequent_indent="  ") for n in self._notes()]
        return "\n".join([*self._heading(), "=" * width, head, "-" * width, *body, "=" * width, *notes])

    def _repr_html_(self) -> str:
        head, *body = ([html.escape(cell) for cell in row] for row in self._table())
        titles = "".join(f'<th scope="col">{cell}</th>' for cell in head)
        rows = "".join(
            f'<tr><th scope="row" style="text-align:left">{name}</th>'
            + "".join(f'<td style="text-align:right">{cell}</td>' for cell in cells)
            + "</tr>"
            for name, *cells in body
        )
        above, below = ("<br>".join(map(html.escape, lines)) for lines in (self._heading(), self._notes()))
        return (  # the classes keep a notebook from reading a name such as $a$ as a formula
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{above}</p>'
            f"<table><thead><tr>{titles}</tr></thead><tbody>{rows}</tbody></table>"
            f"<p><small>{below}</small></p></div>"
        )

    def _set_numbers(self) -> Ints:
        numbers = np.zeros(len(self._ends), dtype=np.int64)
        for number, found in enumerate(self._sets, 1):
            numbers[list(found.columns)] = number
        return numbers

    def _shown(self) -> list[int]:
        likely = self._posterior.inclusion_probability >= LEAST_SHOWN
        wanted = likely | self._facts.support | (self._set_numbers() > 0) | (len(likely) <= ALL_SHOWN)
        return list(np.flatnonzero(wanted).tolist())

    def _heading(self) -> list[str]:
        facts = self._facts
        selected = np.count_nonzero(facts.support & ~facts.always)
        return [
            f"ABSLOPE regression of {shown(facts.target)} (method {facts.method})",
            f"{counted(facts.rows, 'row')}, {facts.missing.mean():.1%} of cells missing; "
            f"residual standard deviation {_figure(self._posterior.sigma, self._posterior.sigma)}",
            f"{selected:,} of {counted(int(np.count_nonzero(~facts.always)), 'term')} selected, "
            f"for a false discovery rate of {facts.q:g}",
        ]

    def _table(self) -> list[list[str]]:
        facts, posterior, tail = self._facts, self._posterior, 50 * (1 - self._level)
        rows = [
            [
                "",
                "estimate",
                "std err",
                f"[{tail:g}%",
                f"{100 - tail:g}%]",
                "P(effect)",
                "missing",
                "in model",
            ]
        ]
        rows.append(["(intercept)", *_figures(*posterior.intercept(self._level)), "", "", ""])
        for j in self._shown():
            chance = posterior.inclusion_probability[j]
            rows.append(
                [
                    shown(facts.names[j]),
                    *_figures(posterior.estimate[j], posterior.std_error[j], *self._ends[j]),
                    "" if facts.always[j] else _probability(chance),
                    f"{facts.missing[j]:.0%}" if not 0 < facts.missing[j] < 0.005 else "<1%",
                    "always" if facts.always[j] else "selected" if facts.support[j] else "",
                ]
            )
        return rows

    def _notes(self) -> list[str]:
        facts, notes = self._facts, []
        if hidden := len(facts.names) - len(self._shown()):
            notes.append(
                f"Not shown: {counted(hidden, 'term')} with P(effect) < {LEAST_SHOWN}; see to_frame()."
            )
        for found in self._sets:
            if len(found.columns) > 1:
                names = listed(shown(facts.names[j]) for j in found.columns)
                notes.append(f"At least one of {names} has an effect (P {_probability(found.probability)}).")
        if facts.references:
            levels = listed(f"{shown(name)}={shown(level)}" for name, level in facts.references.items())
            notes.append(f"Reference levels: {levels}.")
        notes.append(
            "An estimate is for one unit of its term, were that in the model. Intervals allow for the gaps "
            "and the selection, and reach 0 unless an effect is nearly sure."
        )
        if not self._posterior.converged:
            notes.append("Warning: the sampler's chains did not agree, so the probabilities are rough.")
        return notes + [f"Warning: {notice}" for notice in facts.notices]


def _probability(chance: float) -> str:
    """Write a probability, but never as 0 or 1, which a finite sample of draws cannot show."""
    return ">0.99" if chance > 0.99 else "<0.01" if chance < 0.01 else f"{chance:.2f}"


def _figures(estimate: float, error: float, lower: float, upper: float) -> list[str]:
    if math.isnan(estimate):
        return ["-"] * 4
    return [_figure(value, error) for value in (estimate, error, lower, upper)]


def _figure(value: float, error: float) -> str:
    """Write a value to the third significant digit of its standard error."""
    decimals = 2 - math.floor(math.log10(error)) if error > 0 else 0
    if value == 0:
        return "0"
    return f"{value:.{max(decimals, 0)}f}" if decimals <= 6 and abs(value) < 1e8 else f"{value:.3e}"


def typical_steps(x: Floats, scale: Floats) -> Floats:
    """Each column's standard deviation, or the distance between its values if it has only two."""
    low, high = np.fmin.reduce(x), np.fmax.reduce(x)
    return np.where(((x > low) & (x < high)).any(axis=0), np.abs(scale), high - low)
