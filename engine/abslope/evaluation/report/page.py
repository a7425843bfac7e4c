"""Filling the report's templates. Everything in them is escaped, and the figures are embedded."""

from datetime import date
from functools import partial

from jinja2 import Environment, PackageLoader, StrictUndefined

import abslope
from abslope.competitors import METHOD_LABELS
from abslope.evaluation import wording
from abslope.evaluation.report import figures
from abslope.evaluation.results import MIN_EVENTS, MIN_GROUP, Evaluation
from abslope.evaluation.stability import selection_table
from abslope.evaluation.verdict import judge, main_coverage
from abslope.schema.variables import Schema

TRANSFORMS = {"none": "no transform", "clip": "clipping of extreme values", "normal": "normal scores"}


def render_report(result: Evaluation, schema: Schema, source: str) -> str:
    """`source` names the table for the reader."""
    pages = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= {
        "percent": wording.percent,
        "number": wording.number,
        "counted": wording.counted,
        "typeset": wording.typeset,
        "thousands": "{:,}".format,
    }
    effects = result.model.standardised_effects
    error = partial(wording.number, scale=result.methods[0].rmse.value)
    pages.globals |= {
        "result": result,
        "model": result.model,
        "schema": schema,
        "source": source,
        "today": date.today().isoformat(),
        "version": abslope.__version__,
        "verdict": judge(result),
        "figures": figures,
        "selection_table": selection_table,
        "labels": METHOD_LABELS,
        "main_coverage": main_coverage(result),
        "by_size": sorted(effects, key=lambda term: -abs(effects[term])),
        "transforms": TRANSFORMS,
        "wording": wording,
        "error": error,
        "signed_error": partial(error, sign="+"),
        "MIN_GROUP": MIN_GROUP,
        "MIN_EVENTS": MIN_EVENTS,
    }
    return pages.get_template("report.html").render()
