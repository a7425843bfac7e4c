"""`abslope study`."""

from collections.abc import Sequence
from pathlib import Path
from signal import SIGTERM, default_int_handler
from signal import signal as on_signal
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from abslope.errors import InputError
from abslope_service.cli import options as shared
from abslope_service.cli.progress import fit_progress, split_list
from abslope_service.console import say, show, show_json, show_table, warn

if TYPE_CHECKING:
    from abslope.study.settings import Grid, StudyPlan
    from abslope.study.summary import MeanWithError, MethodSummary, SettingSummary

INTERRUPTED = 130
Values = list[str] | None


def _axis(flag: str, text: str) -> Any:
    return Option(flag, metavar="LIST", help=text)


def study(
    preset: Annotated[
        str | None, Option(metavar="NAME", help="See --list. By default quick, or custom with a grid option.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The folder for results; by default study-<preset>.")
    ] = None,
    method: Annotated[Values, _axis("--method", "The methods to compare; see --list.")] = None,
    runs: Annotated[int | None, Option(help="Simulated tables for each setting.")] = None,
    n: Annotated[Values, _axis("--n", "Rows.")] = None,
    p: Annotated[Values, _axis("--p", "Columns.")] = None,
    k: Annotated[Values, _axis("--k", "The number of true effects; 0 is pure noise.")] = None,
    signal: Annotated[Values, _axis("--signal", "The effects' size, in units of sqrt(2 log p).")] = None,
    rho: Annotated[Values, _axis("--rho", "Correlation between neighbours or within blocks.")] = None,
    missing: Annotated[Values, _axis("--missing", "The share of cells that are missing.")] = None,
    mechanism: Annotated[Values, _axis("--mechanism", "How cells go missing: mcar, mar.")] = None,
    structure: Annotated[
        Values, _axis("--structure", "The correlation's structure: toeplitz, block.")
    ] = None,
    effects: Annotated[Values, _axis("--effects", "The effects' sizes and signs: equal, mixed.")] = None,
    tails: Annotated[Values, _axis("--tails", "The covariates' tails: normal, heavy.")] = None,
    q: shared.FalseDiscoveryRate = 0.1,
    seed: shared.Seed = 0,
    compare: Annotated[
        Path | None, Option(metavar="FILE", help="A table of published figures to set beside ours.")
    ] = None,
    figures: Annotated[bool, Option(help="Draw the figures.")] = True,
    jobs: shared.Jobs = None,
    scheduler: shared.Scheduler = None,
    as_json: shared.AsJson = False,
    list_presets: Annotated[bool, Option("--list", help="List the presets and methods, and stop.")] = False,
) -> None:
    """Measure power, false discoveries and error on simulated data.

    A LIST is comma-separated, as in --k 5,10 --rho 0,0.5, and replaces the preset's values. To resume after
    an interruption, or to add runs, repeat the command.
    """
    from abslope.study.presets import make_plan
    from abslope.study.settings import AXES

    if list_presets:
        return _show_presets(as_json)
    given = (n, p, missing, rho, signal, k, mechanism, structure, effects, tails)
    grid = _parse_grid(dict(zip(AXES, given, strict=True)))
    preset = preset or ("custom" if grid else "quick")
    plan = make_plan(preset, grid, methods=split_list(method), replications=runs, q=q, seed=seed)
    folder = out or Path(f"study-{preset}")
    published = _read_comparison(compare, plan, folder) if compare else []

    from abslope.study.journal import open_journal
    from abslope.study.runner import run_study, save_results

    on_termination = on_signal(SIGTERM, default_int_handler)  # so the workers stop too
    try:
        with open_journal(folder, plan) as journal:
            say(f"{len(plan.settings):,} settings × {plan.replications:,} runs of {', '.join(plan.methods)}")
            with fit_progress(plan.size) as progress:
                outcomes = run_study(plan, journal, n_jobs=jobs, scheduler=scheduler, progress=progress)
            say(f"Writing the results to {folder}")
            ours, files = save_results(folder, plan, outcomes, published, figures=figures)
    except KeyboardInterrupt:
        say(f"Interrupted. The finished fits are kept in {folder}: repeat the command to resume.")
        raise Exit(INTERRUPTED) from None
    finally:
        on_signal(SIGTERM, on_termination)
    if unconverged := sum(row.unconverged or 0 for row in ours):
        warn(f"{unconverged:,} of {plan.size:,} fits did not converge; they count, and runs.csv marks them")
    if as_json:
        show_json({"folder": str(folder), "files": files, **_as_document(plan, ours, published)})
    else:
        _show_results(plan, ours, published)


def _parse_grid(given: dict[str, Values]) -> "Grid":
    from abslope.study.settings import AXES

    grid: dict[str, list[object]] = {}
    for axis, values in given.items():
        for text in split_list(values):
            try:
                grid.setdefault(axis, []).append(AXES[axis](text))
            except ValueError:
                kind = "whole numbers" if AXES[axis] is int else "numbers"
                raise InputError(f"--{axis} takes {kind} separated by commas, not {text!r}") from None
    return grid


def _read_comparison(path: Path, plan: "StudyPlan", folder: Path) -> list["SettingSummary"]:
    from abslope.study.published import read_published
    from abslope.study.tables import TABLES

    if path.resolve() in [folder.resolve() / name for name in TABLES]:
        raise InputError(f"cannot compare with {path}: this study would overwrite it")
    settings = set(plan.settings)
    published = [row for row in read_published(path, warn) if row.setting in settings]
    if not published:
        warn(f"{path} has none of this study's settings, so there is nothing to compare")
    return published


def _show_presets(as_json: bool) -> None:
    from abslope.competitors import METHOD_LABELS
    from abslope.study.presets import PRESETS, make_plan

    header = ("preset", "purpose", "methods", "settings", "runs")
    rows = [
        (name, preset.purpose, preset.methods, len(make_plan(name).settings), preset.replications)
        for name, preset in PRESETS.items()
    ]
    if as_json:
        show_json(
            {"presets": [dict(zip(header, row, strict=True)) for row in rows], "methods": METHOD_LABELS}
        )
        return
    cells = [(name, purpose, ",".join(methods), *map(str, sizes)) for name, purpose, methods, *sizes in rows]
    show_table([title.capitalize() for title in header], cells, text_columns=3)
    show()
    show_table(("Method", "Name"), METHOD_LABELS.items(), text_columns=2)


def _as_document(
    plan: "StudyPlan", ours: Sequence["SettingSummary"], published: Sequence["SettingSummary"]
) -> dict[str, object]:
    from abslope.study.summary import overall, shared_settings
    from abslope.study.tables import overall_row, summary_row

    def pooled(rows: Sequence["SettingSummary"]) -> dict[str, object]:
        return {
            "overall": [overall_row(row) for row in overall(rows, plan.q)],
            "by_rho": [overall_row(row) for row in overall(rows, plan.q, by_rho=True)],
        }

    return {
        "q": plan.q,
        "seed": plan.seed,
        "runs": plan.replications,
        **pooled(ours),
        "comparisons": [pooled(rows) for rows in shared_settings(ours, published)],
        "settings": [summary_row(row) for row in ours],
        "published": [summary_row(row) for row in published],
    }


def _show_results(
    plan: "StudyPlan", ours: Sequence["SettingSummary"], published: Sequence["SettingSummary"]
) -> None:
    from abslope.study.summary import shared_settings

    comparisons = shared_settings(ours, published)
    if not any({row.setting for row in rows} == set(plan.settings) for rows in comparisons):
        _show_means("Means over all settings", ours, plan.q)
    for rows in comparisons:
        _show_means(f"Means over the settings that have published figures for {rows[0].method}", rows, plan.q)
    show(f"Standard errors are in brackets. Above q: settings whose FDR exceeds {plan.q:g} by two of them.")


def _show_means(title: str, rows: Sequence["SettingSummary"], q: float) -> None:
    from abslope.study.summary import overall
    from abslope.study.trial import CRITERIA

    lines, by_rho = [], overall(rows, q, by_rho=True)
    for total in overall(rows, q):
        parts = [part for part in by_rho if part.label == total.label]
        lines.append(_cells(total.label, total))
        lines += [_cells(f"  ρ = {part.rho:g}", part) for part in parts if len(parts) > 1]
    show(title)
    show_table(("Method", "Settings", *CRITERIA.values(), "Worst FDR", "Above q"), lines)
    show()


def _cells(label: str, row: "MethodSummary") -> list[str]:
    from abslope.study.trial import CRITERIA

    worst = "" if row.worst_fdr is None else f"{row.worst_fdr:.3f}"
    above = "" if row.above_q is None else str(row.above_q)
    return [
        label,
        str(row.settings),
        *(_with_error(row.criteria.get(name)) for name in CRITERIA),
        worst,
        above,
    ]


def _with_error(estimate: "MeanWithError | None") -> str:
    if estimate is None:
        return ""
    return f"{estimate.mean:.3f}" + ("" if estimate.se is None else f" ({estimate.se:.3f})")
