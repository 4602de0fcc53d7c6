"""The report's charts, each as a section of HTML. matplotlib is imported only when one is drawn."""

import io
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from spark_enet import SubsampledElasticNetModel as Model
from spark_enet.core.data.matrices import Array
from spark_enet.core.problems.choice import family_of
from spark_enet.errors import AccuracyWarning, SparkEnetError
from spark_enet.results.display import LINEAR_PREDICTOR, Z95, effect_units
from spark_enet.results.fit import Tuning

PLOTTED, NAMED_ON_PATH, DRAWN_ON_PATH = 40, 8, 200
NAME_LENGTH = 36
_BARS = {
    "noise": "The interval of noise is the usual one, from the standard error.",
    "sampling": "The interval of sampling holds the effect that a fit of every row would give.",
}


@dataclass(frozen=True)
class Predictions:
    """For a uniform sample of the training rows."""

    actual: Array
    predicted: Array


def new_figure(height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(8.5, height))


def section(title: str, figure: Any, caption: str) -> str:
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = text.getvalue()
    return f"<h2>{title}</h2><figure>{svg[svg.index('<svg') :]}<figcaption>{escape(caption)}</figcaption></figure>"


def short_names(names: Sequence[str]) -> list[str]:
    """A long one loses its middle. Those that would then be alike are numbered."""
    half = NAME_LENGTH // 2
    short = [name if len(name) <= NAME_LENGTH else f"{name[: half - 1]}…{name[-half:]}" for name in names]
    counts = Counter(short)
    return [name if counts[name] == 1 else f"{name} ({at + 1})" for at, name in enumerate(short)]


def labels_of(names: Sequence[str]) -> list[str]:
    return [name.replace("$", r"\$") for name in short_names(names)]  # a $ would start mathtext


def _feature_labels(model: Model, features: Sequence[int] | Array) -> list[str]:
    labels = labels_of(model.featureNames)
    return [labels[at] for at in features]


def _units(model: Model) -> Array:
    return effect_units(model.toLocal().features, model.summary.featureStandardDeviations)


def predictions(model: Model, sample: Predictions) -> str:
    figure, [label] = new_figure(3.8), labels_of([model.getLabelCol()])
    left, right = figure.subplots(1, 2)
    dots = {"marker": ".", "linestyle": "none", "markersize": 4, "alpha": 0.4, "markeredgewidth": 0}
    left.plot(sample.predicted, sample.actual, **dots)
    ends = [sample.predicted.min(), sample.predicted.max()]
    left.plot(ends, ends, color="0.3", linestyle="--", linewidth=1)
    left.set(xlabel=f"predicted {label}", ylabel="actual", title="Predicted against actual")
    right.plot(sample.predicted, sample.actual - sample.predicted, **dots)
    right.axhline(0, color="0.3", linestyle="--", linewidth=1)
    right.set(xlabel=f"predicted {label}", ylabel="actual less predicted", title="Residuals")
    for axes in (left, right):
        axes.locator_params(nbins=5)
    caption = (
        f"Each dot is one of {len(sample.actual):,} training rows, drawn uniformly. On the dashed line the "
        "prediction is exact. A curve or a funnel in the residuals shows something that a linear model misses."
    )
    return section("How well it predicts", figure, caption)


def _margins(model: Model) -> dict[str, Any]:
    """Each kind of 95% interval that the fit has, as half-widths in the data's units."""
    summary, margins = model.summary, {}
    with warnings.catch_warnings(), suppress(SparkEnetError):  # there are none under an L1 penalty
        warnings.simplefilter("ignore", AccuracyWarning)
        margins["noise"] = summary.coefficientStandardErrors
    if not summary.exact:
        margins["sampling"] = summary.samplingStandardErrors
    return {kind: Z95 * np.nan_to_num(errors[: model.numFeatures]) for kind, errors in margins.items()}


def effects(model: Model) -> str:
    """Beside large effects their bars are too short to see, so each kind has a panel with its own scale."""
    units = _units(model)
    sizes = model.coefficients.toArray() * units
    shown = sorted(model.summary.largestEffects(PLOTTED), key=lambda at: -abs(sizes[at]))
    margins, rows = {kind: (each * units)[shown] for kind, each in _margins(model).items()}, np.arange(len(shown))
    figure, ratios = new_figure(1.3 + 0.22 * len(shown)), [2] + [1] * len(margins)
    left, *right = figure.subplots(1, len(ratios), sharey=True, squeeze=False, width_ratios=ratios)[0]
    left.errorbar(sizes[shown], rows, xerr=next(iter(margins.values()), None), fmt="o", markersize=4, ecolor="C1")
    left.set_yticks(rows, _feature_labels(model, shown))
    changed = LINEAR_PREDICTOR[model.toLocal().link]
    left.set(xlabel=f"change in {changed}", ylim=(len(shown) - 0.5, -0.5))
    for axes, (kind, half) in zip(right, margins.items(), strict=True):
        axes.errorbar(0 * rows, rows, xerr=half, fmt="none", ecolor="C1", elinewidth=2, capsize=3)
        axes.set_xlabel(f"95% interval: {kind}")
        axes.xaxis.set_major_formatter("{x:.2g}")
        axes.tick_params(left=False)
    for axes in (left, *right):
        axes.axvline(0, color="0.75", linewidth=1, zorder=0)
        axes.grid(axis="y", color="0.93")
        axes.locator_params(axis="x", nbins=4 if axes is left else 2)
    sentences = [f"An effect is a change in {changed}. A number's is for a rise of one standard deviation."]
    if model.toLocal().features.levels:
        sentences.append("A level's is what that level adds, so compare the levels of one column.")
    if len(shown) < len(sizes):
        sentences.append(f"Of {len(sizes):,} features, these {len(shown)} move the predictions most.")
    return section("Effects", figure, " ".join([*sentences, *(_BARS[kind] for kind in margins)]))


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


def tuning_curve(model: Model, tuning: Tuning) -> str:
    """The strongest penalties have errors so large that they would flatten the rest, so one panel leaves them out."""
    figure = new_figure(3.6)
    whole, near = figure.subplots(1, 2)
    regs, errors, spread = map(np.array, (tuning.reg_params, tuning.losses, tuning.standard_errors))
    best = int(np.argmin(errors))
    for axes in (whole, near):
        for mix in dict.fromkeys(tuning.elastic_net_params):
            rows = _at_mix(tuning, mix)
            axes.plot(regs[rows], errors[rows], marker=".", label=f"{mix:g}")
        axes.plot(regs[best], errors[best], marker="*", markersize=13, color="black", linestyle="none")
        _penalty_axis(axes, tuning)
    family = family_of(model.getLoss(), family=model.getFamily())
    whole.set(ylabel=f"held-out {family.loss_name}", title="All penalties")
    whole.legend(title="elasticNetParam", frameon=False)
    near.axhspan(errors[best], errors[best] + spread[best], color="0.93", zorder=0)
    rise_at_weakest = errors[regs == regs.min()].max() - errors[best]
    if height := max(2 * spread[best], min(1.5 * rise_at_weakest, 0.25 * errors[best])):
        near.set_ylim(errors[best] - 0.15 * height, errors[best] + height)
    near.set_title("Near the minimum")
    caption = (
        f"The star is the lowest error, {errors[best]:.6g}, at regParam {regs[best]:.3g}. The grey band is one "
        "standard error above it, and the dashed line is the penalty that was chosen."
    )
    return section("Choosing the penalty", figure, caption)


def coefficient_path(model: Model, tuning: Tuning) -> str:
    axes, mix = new_figure(3.4).subplots(), tuning.elastic_net_params[tuning.chosen]
    rows = _at_mix(tuning, mix)
    features = np.array(tuning.features or range(model.numFeatures))
    regs, sds = np.array(tuning.reg_params)[rows], np.array(model.summary.featureStandardDeviations)[features]
    largest = np.argsort(-np.abs(np.array(tuning.coefficients[tuning.chosen]) * sds), kind="stable")
    sizes = np.array(tuning.coefficients)[rows] * _units(model)[features]
    axes.plot(regs, sizes[:, largest[:DRAWN_ON_PATH]], color="0.8", linewidth=0.7)
    lines = axes.plot(regs, sizes[:, largest[:NAMED_ON_PATH]])
    _penalty_axis(axes, tuning)
    axes.set_ylabel("effect")
    labels = [f" {name}" for name in _feature_labels(model, features[largest[:NAMED_ON_PATH]])]  # or _x would be hidden
    axes.legend(lines, labels, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return section("How the penalty shrinks the effects", axes.figure, f"At elasticNetParam {mix:g}.")


def probabilities(model: Model) -> str:
    axes = new_figure(2.8).subplots()
    axes.plot(model.summary.probabilityPercentiles)
    axes.axhline(1, color="0.3", linestyle="--", linewidth=1)
    axes.set(yscale="log", xlabel="percentile of the drawn rows", ylabel="probability / uniform")
    return section("Sampling probabilities", axes.figure, "The dashed line is uniform sampling.")
