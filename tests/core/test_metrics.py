"""The areas under ROC and PR are scikit-learn's, whatever the scores and however the rows are partitioned."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import auc, precision_recall_curve, roc_auc_score

from spark_enet import ArraySource
from spark_enet.core.families.generalized import Binomial
from spark_enet.core.metrics.histogram import MOST_SCORES, TOLERANCE, ScoreHistogram
from spark_enet.core.model.parameters import Parameters
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.metrics import Judged, refined, sum_metrics

ROWS = 200_000
RNG = np.random.default_rng(0)
Z, U, V = RNG.standard_normal(ROWS), RNG.random(ROWS), RNG.random(ROWS)
Y = expit(Z) > U
CLUSTER = RNG.integers(300, size=ROWS)

# Each has scores, labels and weights.
TABLES = {
    "skewed": (np.exp(4 * Z) * 1e-7 - 0.3, Y, None),
    "tight clusters": (CLUSTER + 1e-10 * Z, Y, None),
    "extreme weights": (Z, Y, np.exp(40 * V**20)),
    "ordinary": (Z, Y, V),
    "no signal": (V, Y, None),
    "every scale": (np.sign(Z) * 10.0 ** (600 * V - 300), Y, None),
    "one cluster at each scale": (2.0 ** (CLUSTER - 150) * (1 + 1e-12 * Z), Y, None),
    "heavy ties": (np.where(V < 0.7, Z.round(1), Z), Y, None),
    "infinite": (np.where(np.abs(Z) > 1.5, np.sign(Z) * np.inf, Z), Y, None),
    "tiny weights": (Z, Y, 10.0 ** (-300 * V)),
    "a rare class": (Z, expit(2 * Z - 9) > U, None),
    "nearly separated": (Z, expit(2000 * Z) > U, None),
    "one class inside the other": (np.where(Y, 1e-9 * Z, V - 0.4), Y, None),
    "classes that take turns": (np.arange(ROWS) * 1.0, np.arange(ROWS) % 10 > 4, None),
}
ORDERS = {
    "shuffled": lambda scores, y: np.arange(ROWS),
    "by label": lambda scores, y: np.argsort(y, kind="stable"),
    "by score": lambda scores, y: np.argsort(scores),
    "in nested ranges": lambda scores, y: np.argsort(np.abs(np.argsort(np.argsort(scores)) - ROWS // 2)),
}


def exact_areas(scores, y, w=None):
    """Under ROC and PR. scikit-learn takes no infinity, and starts its PR curve at a precision of 1."""
    ranks = np.unique(scores, return_inverse=True)[1]
    precision, recall, _ = precision_recall_curve(y, ranks, sample_weight=w)
    precision[-1] = precision[-2]
    return roc_auc_score(y, ranks, sample_weight=w), auc(recall, precision)


def measured(scores, y, w, partitions, finer_edges):
    """The histogram, and the scans that it took. An infinite score is a product that overflows."""
    x = np.column_stack([np.where(np.isinf(scores), 0.0, scores), np.isinf(scores) * np.sign(scores) * 1e300])
    scanner = Scanner(ArraySource(x, y, w, partitions=partitions).bind(), family=Binomial())
    judged = [Judged(Parameters(np.array([1.0, 1e300])), ScoreHistogram.of)]

    def scan(models):
        return sum_metrics(scanner, models, "evaluate")

    return refined(scan(judged), judged, finer_edges, scan)[0], scanner.scans


@pytest.mark.sweep(quick=8)
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("partitions", [4, 1, 100])
def test_both_areas_are_within_the_tolerance(name, order, partitions):
    scores, y, w = TABLES[name]
    rows = ORDERS[order](scores, y)
    arrays = (scores[rows], y[rows], None if w is None else w[rows])
    roc, pr = exact_areas(scores, y, w)
    for_roc, scans = measured(*arrays, partitions, ScoreHistogram.edges_for_roc)
    assert for_roc.area_under_roc == pytest.approx(roc, abs=TOLERANCE)
    assert scans <= 5 and len(for_roc.scores) <= (1 + scans) * MOST_SCORES
    for_pr, scans = measured(*arrays, partitions, ScoreHistogram.edges_for_pr)
    assert for_pr.area_under_pr == pytest.approx(pr, abs=TOLERANCE) and scans <= 5


@pytest.mark.parametrize("partitions", [1, 10, 100])
@pytest.mark.parametrize("name", ["ordinary", "no signal", "skewed", "heavy ties"])
def test_smooth_scores_take_one_scan_for_the_area_under_roc(name, partitions):
    assert measured(*TABLES[name], partitions, ScoreHistogram.edges_for_roc)[1] == 1


def test_few_scores_give_the_exact_areas_in_one_scan():
    scores = Z.round(3)
    histogram, scans = measured(scores, Y, V, 7, ScoreHistogram.edges_for_pr)
    assert scans == 1 and histogram.scores.tolist() == np.unique(scores).tolist()
    assert [histogram.area_under_roc, histogram.area_under_pr] == pytest.approx(exact_areas(scores, Y, V), abs=1e-12)
