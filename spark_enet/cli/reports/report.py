"""One self-contained HTML page about a fit."""

from collections.abc import Callable
from html import escape
from typing import Any

import numpy as np
from pyspark.sql import DataFrame

from spark_enet import SubsampledElasticNetModel as Model
from spark_enet import sql
from spark_enet.cli.reports import charts, family_charts
from spark_enet.cli.reports.charts import Predictions
from spark_enet.errors import logger

BEGINS = "<!doctype html>"
LISTED, SAMPLED_ROWS = 1000, 2000
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2530; background: #fff; max-width: 860px; margin: 2em auto;
  padding: 0 1em }
h1 { font-size: 1.5em; overflow-wrap: anywhere } h2 { font-size: 1.15em; margin-top: 2em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th { white-space: nowrap } td { overflow-wrap: anywhere }
td, th { padding: .2em .8em; border-bottom: 1px solid #e1e5ea; vertical-align: top }
svg { max-width: 100%; height: auto }
.warning { background: #fff4dc; border-left: 4px solid #d98e00; padding: .5em .8em }
.note, figcaption { color: #55606c } figure { margin: 0 }
"""
_RC: Any = {
    "svg.fonttype": "none",
    "font.family": "sans-serif",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "axes.formatter.useoffset": False,
    "figure.constrained_layout.use": True,
}


def assess(model: Model, fitted: Any, rows: Callable[[], DataFrame]) -> str:
    """The section on how well the model predicts. It takes a scan of what was `fitted`, or of the same `rows`."""
    import matplotlib

    logger.info("measuring rows for the report ...")
    with matplotlib.rc_context(_RC):
        if model.toLocal().link != "identity":
            return family_charts.assessment(model, model.evaluate(fitted).scoreHistogram)
        sample = _sample_predictions(model, rows())
        return charts.predictions(model, sample) if len(sample.actual) else ""


def _sample_predictions(model: Model, rows: DataFrame) -> Predictions:
    """Of at most SAMPLED_ROWS of the rows that were fitted."""
    summary, seed = model.summary, model.getSeed() % 2**31
    drawn = rows.sample(min(1.0, 1.2 * SAMPLED_ROWS / summary.numInstances), seed)
    if weight := model.getWeightCol():
        drawn = drawn.where(f"double({sql.name(weight)}) > 0")
    output = sql.unused_prefix("_prediction", rows.columns)
    scored = model.copy().setPredictionCol(output).transform(drawn)
    pairs = scored.selectExpr(f"double({sql.name(model.getLabelCol())}) AS actual", f"{output} AS predicted")
    found = np.array(pairs.where("abs(actual - predicted) < double('inf')").collect(), dtype=float).reshape(-1, 2)
    return Predictions(*np.random.default_rng(seed).permutation(found)[:SAMPLED_ROWS].T)


def page(model: Model, source: str, assessment: str = "") -> str:
    import matplotlib

    summary, tuning = model.summary, model.summary.tuning
    title = escape(f"{model.getLabelCol()} in {source}")
    with matplotlib.rc_context(_RC):
        sections = [assessment, charts.effects(model)]
        if tuning is not None:
            sections += [charts.tuning_curve(model, tuning), charts.coefficient_path(model, tuning)]
        sections.append("<h2>Coefficients</h2>")
        last = "" if summary.exact else charts.probabilities(model)
    return (
        f'{BEGINS}<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>A model of {title}</h1>"
        f"{summary.toHTML(LISTED, ''.join(sections))}{last}</body></html>"
    )
