"""How well a classifier, or a model of counts or amounts, predicts. The figures are of every training row."""

from typing import Any

import numpy as np

from spark_enet import SubsampledElasticNetModel as Model
from spark_enet.cli.reports.charts import labels_of, new_figure, section
from spark_enet.core.families.links import LINKS
from spark_enet.core.metrics.histogram import ScoreHistogram

TITLE = "How well it predicts"
DECILES, ROC_POINTS = 10, 200
_DIAGONAL = {"color": "0.3", "linestyle": "--", "linewidth": 1}


def assessment(model: Model, histogram: ScoreHistogram) -> str:
    link, figure = model.toLocal().link, new_figure(3.8)
    expected, observed = histogram.means_by_group(LINKS[link], DECILES)
    if link != "logit":
        _by_decile(figure.subplots(), expected, observed, *labels_of([model.getLabelCol()]))
        caption = (
            "The training rows are sorted by their prediction, and cut into tenths. In a good model the two means "
            "agree in each tenth, and rise steeply from the first to the last."
        )
        return section(TITLE, figure, caption)
    left, right = figure.subplots(1, 2)
    curves = histogram.curves(ROC_POINTS)
    left.plot(np.append(0, curves.false_positive_rate), np.append(0, curves.recall))
    left.plot([0, 1], [0, 1], **_DIAGONAL)
    left.set(xlabel="false positive rate", ylabel="true positive rate", title="ROC curve")
    right.plot(expected, observed, marker="o")
    right.plot(*[[0, max(expected.max(), observed.max())]] * 2, **_DIAGONAL)
    right.set(xlabel="predicted probability", ylabel="observed share", title="Calibration")
    caption = (
        f"The area under the ROC curve is {histogram.area_under_roc:.4f}, where guessing gives 0.5 and a perfect "
        "ranking 1. On the right, each dot is a tenth of the training rows, sorted by their prediction. On the dashed "
        "line the probabilities are right."
    )
    return section(TITLE, figure, caption)


def _by_decile(axes: Any, expected: Any, observed: Any, label: str) -> None:
    deciles = 1 + np.arange(len(expected))
    axes.bar(deciles, observed, color="0.8", label="observed")
    axes.plot(deciles, expected, marker="o", label="expected")
    axes.set(
        xticks=deciles, xlabel="decile of the prediction", ylabel=f"mean {label}", title="Observed against expected"
    )
    axes.legend(frameon=False)
