"""The HTML reports, made from templates. Everything in them is escaped, and the figures are embedded."""

import os
import re
from datetime import date
from functools import partial

from jinja2 import Environment, PackageLoader, StrictUndefined

import abslope
from abslope.competitors import METHOD_LABELS
from abslope.errors import InputError
from abslope.evaluation import conclusions, notation
from abslope.evaluation import verdict as verdicts
from abslope.evaluation.report import figures
from abslope.evaluation.results import Assessment, Evaluation, selection_table
from abslope.evaluation.validation import ExternalValidation
from abslope.evaluation.verdict import Verdict, judge
from abslope.files import write_atomically
from abslope.schema.variables import Schema
from abslope.scoring.results import MIN_EVENTS, MIN_GROUP
from abslope.wording import counted

TRANSFORMS = {"none": "no transform", "clip": "clipping of extreme values", "normal": "normal scores"}


def write_report(
    result: Evaluation | ExternalValidation, path: str | os.PathLike[str], *, source: str = "a table"
) -> None:
    """Write a self-contained HTML page for a clinical lead. It holds summaries only, and no patient's row.

    Parameters
    ----------
    result : Evaluation or ExternalValidation
        What `evaluate` or `validate` returned.
    path : str or path
        The file to write.
    source : str
        How the page names the table.
    """
    if isinstance(result, ExternalValidation):
        page = _render("validation.html", result.details, result.details.schema, result.verdict, source)
    elif result.schema is None:
        raise InputError("this evaluation has no schema: pass one to render_report")
    else:
        page = render_report(result, result.schema, source)
    write_atomically(path, page.encode(errors="replace"))


def render_report(result: Evaluation, schema: Schema, source: str) -> str:
    """`source` names the table for the reader."""
    return _render("evaluation.html", result, schema, judge(result), source)


def _render(template: str, result: Assessment, schema: Schema, verdict: Verdict, source: str) -> str:
    pages = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= {
        "percent": notation.percent,
        "number": notation.number,
        "counted": counted,
        "labelled": _labelled,
        "typeset": notation.typeset,
        "thousands": "{:,}".format,
    }
    error = partial(notation.number, scale=result.rmse)
    pages.globals |= {
        "result": result,
        "model": result.model,
        "schema": schema,
        "source": source,
        "today": date.today().isoformat(),
        "version": abslope.__version__,
        "verdict": verdict,
        "figures": figures,
        "selection_table": selection_table,
        "labels": METHOD_LABELS,
        "main_coverage": conclusions.main_coverage(result),
        "by_size": conclusions.by_size(result.model),
        "provenance": conclusions.provenance(result.model, figures.MOST_EFFECTS),
        "simulated": conclusions.simulated(result),
        "main_risk": verdicts.main_risk(result),
        "verdicts": verdicts,
        "evaluated": isinstance(result, Evaluation),
        "training_notices": conclusions.training_notices(result),
        "transforms": TRANSFORMS,
        "notation": notation,
        "error": error,
        "signed_error": partial(error, sign="+"),
        "MIN_GROUP": MIN_GROUP,
        "MIN_EVENTS": MIN_EVENTS,
    }
    return pages.get_template(template).render()


def _labelled(table: str) -> str:
    """Repeat each column's heading on its cells, where a phone shows it, since it stacks a row's cells."""
    head, _, body = str(table).partition("</thead>")
    headings = [re.sub(r"<[^>]*>", " ", cell) for cell in re.findall(r"<t[hd]\b[^>]*>(.*?)</t[hd]>", head)]

    def label(row: re.Match[str]) -> str:
        names = iter(headings[1:])
        cells = re.sub(r"<td\b(?! colspan)", lambda _: f'<td data-label="{next(names)}"', row[0])
        return re.sub(r'(?<=scope="row")(?=>\d)', lambda _: f' data-label="{headings[0]}"', cells)

    # Users' text is already escaped, so every tag and quotation mark here is the template's own.
    return f"{head}</thead>{re.sub(r'(?s)<tr.*?</tr>', label, body)}"
