"""The paper's table of how often each method selects each term."""

from dataclasses import dataclass

from abslope.evaluation.results import Evaluation, MethodScore

MAX_TERMS = 50


@dataclass(frozen=True)
class SelectionTable:
    methods: list[MethodScore]
    terms: list[str]
    """In order of how often the first method selected them."""
    omitted: int
    """Further terms that some method selected at least once."""


def selection_table(result: Evaluation, interactions: bool) -> SelectionTable:
    """Every variable or, with interactions, the terms that a method chose in more than half of the splits."""
    methods = [m for m in result.methods if m.selection is not None and m.interactions == interactions]
    counts: dict[str, list[int]] = {}
    if not interactions:
        counts = {name: [0] * len(methods) for name in result.table.columns}
    for place, method in enumerate(methods):
        for term, tally in (method.selection or {}).items():
            counts.setdefault(term, [0] * len(methods))[place] = tally.selected
    terms = [term for term in counts if not interactions or 2 * max(counts[term]) > result.splits]
    terms.sort(key=lambda term: (counts[term][:1], sum(counts[term])), reverse=True)
    shown = terms[:MAX_TERMS]
    return SelectionTable(methods, shown, sum(any(counts[term]) for term in counts.keys() - set(shown)))
