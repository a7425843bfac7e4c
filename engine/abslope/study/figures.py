"""Which figures a study's grid calls for, and their names."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from abslope.study.curves import draw_curves, draw_overview, draw_traces
from abslope.study.settings import AXES, Plan, Setting
from abslope.study.summary import Summary, group_by
from abslope.study.tiles import draw_tiles

Drawing = tuple[str, Callable[[], bytes]]
Values = tuple[tuple[str, object], ...]


def plan_figures(plan: Plan, ours: Sequence[Summary], published: Sequence[Summary] = ()) -> Iterator[Drawing]:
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


def _slices(rows: Sequence[Summary], *free: str) -> dict[Values, list[Summary]]:
    """Rows that agree on every axis but the free ones."""
    return group_by(rows, lambda row: _values(row.setting, *free))


def _values(setting: Setting, *left_out: str) -> Values:
    return tuple((axis, getattr(setting, axis)) for axis in AXES if axis not in left_out)


def _counterpart(method: str, published: Sequence[Summary]) -> list[Summary]:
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
