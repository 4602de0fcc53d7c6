"""One self-contained HTML page about a fit. matplotlib is imported only when a page is made."""

import io
import warnings
from contextlib import suppress
from html import escape
from importlib.util import find_spec
from typing import Any

import numpy as np

from spark_enet import SubsampledElasticNetModel as Model
from spark_enet.errors import AccuracyWarning, InputError, SparkEnetError
from spark_enet.results.display import Z95
from spark_enet.results.fit import Tuning

BEGINS = "<!doctype html>"
PLOTTED, LISTED = 40, 1000
_BARS = {
    "noise": "The interval of noise is the usual one, from the standard error.",
    "sampling": "The interval of sampling holds the effect that a fit of every row would give.",
}
_NO_BARS = "Every row was fitted. There are no standard errors under an L1 penalty, or of some very wide models."
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2530; background: #fff; max-width: 860px; margin: 2em auto;
  padding: 0 1em }
h1 { font-size: 1.5em; overflow-wrap: anywhere } h2 { font-size: 1.15em; margin-top: 2em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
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
    "figure.constrained_layout.use": True,
}


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise InputError("--report draws with matplotlib, which is not installed. Run: pip install matplotlib")


def page(model: Model, source: str) -> str:
    import matplotlib

    tuning = model.summary.tuning
    title = escape(f"{model.getLabelCol()} in {source}")
    with matplotlib.rc_context(_RC):
        sections = [_coefficients(model)]
        sections += [] if tuning is None else [_curve(tuning, model.getLoss()), _path(model, tuning)]
        sections += [] if model.summary.exact else [_probabilities(model)]
        sections += [_seconds(model), "<h2>Coefficients in the data's units, by the size of their effects</h2>"]
    return (
        f'{BEGINS}<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>Elastic net for {title}</h1>"
        f"{model.summary.toHTML(LISTED, ''.join(sections))}</body></html>"
    )


def _axes(height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(8.5, height)).subplots()


def _section(title: str, axes: Any, caption: str) -> str:
    text = io.StringIO()
    axes.figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = text.getvalue()
    return f"<h2>{title}</h2><figure>{svg[svg.index('<svg') :]}<figcaption>{caption}</figcaption></figure>"


def _name(model: Model, index: int) -> str:
    name = model.featureNames[index]
    return (name if len(name) <= 32 else name[:31] + "…").replace("$", r"\$")  # a $ would start mathtext


def _margins(model: Model) -> dict[str, Any]:
    """Each kind of 95% interval that the fit has, as half-widths in the data's units."""
    summary, margins = model.summary, {}
    with warnings.catch_warnings(), suppress(SparkEnetError):  # there are none under an L1 penalty
        warnings.simplefilter("ignore", AccuracyWarning)
        margins["noise"] = summary.coefficientStandardErrors
    if not summary.exact:
        margins["sampling"] = summary.samplingStandardErrors
    return {kind: Z95 * np.nan_to_num(errors[: model.numFeatures]) for kind, errors in margins.items()}


def _coefficients(model: Model) -> str:
    """Beside large effects their bars are too short to see, so each kind has a panel with its own scale."""
    from matplotlib.figure import Figure

    sds = np.array(model.summary.featureStandardDeviations)
    effects = model.coefficients.toArray() * sds
    shown = model.summary.largestEffects(PLOTTED, bySize=True)
    margins, rows = {kind: (each * sds)[shown] for kind, each in _margins(model).items()}, np.arange(len(shown))
    figure = Figure(figsize=(8.5, 1.3 + 0.22 * len(shown)))
    ratios = [2] + [1] * len(margins)
    left, *right = figure.subplots(1, len(ratios), sharey=True, squeeze=False, width_ratios=ratios)[0]
    left.errorbar(effects[shown], rows, xerr=next(iter(margins.values()), None), fmt="o", markersize=4, ecolor="C1")
    left.set_yticks(rows, [_name(model, j) for j in shown])
    left.set(xlabel="change in the prediction per standard deviation", ylim=(len(shown) - 0.5, -0.5))
    for axes, (kind, half) in zip(right, margins.items(), strict=True):
        axes.errorbar(0 * rows, rows, xerr=half, fmt="none", ecolor="C1", elinewidth=2, capsize=3)
        axes.set_xlabel(f"95% interval: {kind}")
        axes.tick_params(left=False)
    for axes in (left, *right):
        axes.axvline(0, color="0.75", linewidth=1, zorder=0)
        axes.grid(axis="y", color="0.93")
        axes.locator_params(axis="x", nbins=5 if axes is left else 3)
    which = "All effects" if len(shown) == len(effects) else f"The {len(shown)} largest of {len(effects):,} effects"
    caption = " ".join(_BARS[kind] for kind in margins) or _NO_BARS
    return _section("Coefficients", left, f"{which}, by size. {caption}")


def _penalty_axis(axes: Any, tuning: Tuning) -> None:
    positive = [reg for reg in tuning.reg_params if reg > 0]
    if len(positive) == len(tuning.reg_params):
        axes.set_xscale("log")
    elif positive:
        axes.set_xscale("symlog", linthresh=min(positive))
    axes.axvline(tuning.reg_params[tuning.chosen], color="0.3", linestyle="--", linewidth=1)
    axes.set_xlabel("regParam")


def _at_mix(tuning: Tuning, mix: float) -> list[int]:
    return sorted((i for i, m in enumerate(tuning.elastic_net_params) if m == mix), key=tuning.reg_params.__getitem__)


def _curve(tuning: Tuning, loss: str) -> str:
    axes = _axes(3.4)
    regs, errors, spread = map(np.array, (tuning.reg_params, tuning.mean_squared_errors, tuning.standard_errors))
    for mix in dict.fromkeys(tuning.elastic_net_params):
        rows = _at_mix(tuning, mix)
        axes.plot(regs[rows], errors[rows], marker=".", label=f"{mix:g}")
        axes.fill_between(regs[rows], (errors - spread)[rows], (errors + spread)[rows], alpha=0.15)
    _penalty_axis(axes, tuning)
    label = "held-out Huber loss" if loss == "huber" else "held-out mean squared error"
    axes.set(ylabel=label, yscale="log" if errors.max() > 10 * errors.min() > 0 else "linear")
    axes.legend(title="elasticNetParam", frameon=False)
    return _section("Tuning curve", axes, "Bands are one standard error. The dashed line is the choice.")


def _path(model: Model, tuning: Tuning) -> str:
    axes, mix = _axes(3.4), tuning.elastic_net_params[tuning.chosen]
    rows = _at_mix(tuning, mix)
    features = np.array(tuning.features or range(model.numFeatures))
    regs, sds = np.array(tuning.reg_params)[rows], np.array(model.summary.featureStandardDeviations)[features]
    largest = np.argsort(-np.abs(np.array(tuning.coefficients[tuning.chosen]) * sds), kind="stable")
    effects, named = np.array(tuning.coefficients)[rows] * sds, features[largest[:8]]
    axes.plot(regs, effects[:, largest[:200]], color="0.8", linewidth=0.7)
    lines = axes.plot(regs, effects[:, largest[:8]])
    _penalty_axis(axes, tuning)
    axes.set_ylabel("effect per standard deviation")
    axes.legend(
        lines, [" " + _name(model, j) for j in named], frameon=False, loc="center left", bbox_to_anchor=(1, 0.5)
    )
    return _section("Coefficient path", axes, f"At elasticNetParam {mix:g}.")


def _probabilities(model: Model) -> str:
    axes = _axes(2.8)
    axes.plot(model.summary.probabilityPercentiles)
    axes.axhline(1, color="0.3", linestyle="--", linewidth=1)
    axes.set(yscale="log", xlabel="percentile of the drawn rows", ylabel="probability / uniform")
    return _section("Sampling probabilities", axes, "The dashed line is uniform sampling.")


def _seconds(model: Model) -> str:
    seconds = model.summary.stageSeconds
    axes = _axes(0.9 + 0.3 * len(seconds))
    axes.bar_label(axes.barh(list(seconds), list(seconds.values())), fmt="%.2f", padding=3)
    axes.invert_yaxis()
    axes.set_xlabel("seconds")
    return _section("Time by stage", axes, f"Scans of the table: {model.summary.numScans}.")
