"""A histogram of scores gives scikit-learn's area under ROC, however the rows are cut into blocks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.moments import combine
from spark_enet.core.families.generalized import Binomial
from spark_enet.core.metrics.classification import MOST_SCORES, ScoreHistogram
from tests import support  # noqa: F401  (it seeds hypothesis)


@settings(max_examples=15)
@given(center=st.sampled_from([0, -7]), spread=st.sampled_from([1e-6, 1, 50]), digits=st.sampled_from([1, 16]))
def test_the_area_under_roc(center, spread, digits):
    rng = np.random.default_rng(0)
    z, w = rng.standard_normal(50_000).round(digits), rng.random(50_000)
    y, eta = (z + rng.standard_normal(len(z)) > 2).astype(float), center + spread * z

    def histogram(pieces):
        cuts = np.array_split(np.arange(len(z)), pieces)
        return combine(ScoreHistogram.of(Block(z[at, None], y[at], w[at]), Binomial(), eta[at]) for at in cuts)

    whole, merged = histogram(1), histogram(7)
    assert merged.scores.tolist() == whole.scores.tolist() and len(whole.scores) <= MOST_SCORES
    assert merged.area_under_roc == pytest.approx(roc_auc_score(y, eta, sample_weight=w), abs=2e-6)
