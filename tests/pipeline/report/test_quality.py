"""The RMSE and r2 that a fit reports without a further scan."""

import numpy as np
import pytest
from sklearn.linear_model import HuberRegressor, Ridge
from sklearn.metrics import mean_squared_error, r2_score
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from spark_enet import SubsampledElasticNetCV
from tests.support import fit, regression

X, Y = regression(60_000, 5)
W = np.random.default_rng(1).integers(0, 4, len(Y))
SAMPLED = {"pilotSize": 2000, "sketchSize": 2000}


@pytest.mark.parametrize(
    ("params", "estimated", "rel"),
    [
        ({"method": "exact"}, False, 1e-10),
        ({"method": "exact", "loss": "huber"}, False, 1e-10),
        ({"method": "exact", "convention": "paper"}, False, 1e-10),
        ({**SAMPLED, "refinePasses": 1}, False, 1e-10),
        (SAMPLED, True, 1e-3),  # the error is of the order of p / C times a small share
        ({**SAMPLED, "loss": "huber"}, True, 1e-3),
        ({**SAMPLED, "method": "uniform"}, True, 4 / 2000**0.5),  # a mean of C squares
    ],
)
@pytest.mark.parametrize("w", [None, W], ids=["plain", "weighted"])
def test_the_training_figures_are_scikit_learns(params, estimated, rel, w):
    model = fit(X, Y, w, regParam=0.1, elasticNetParam=0.5, **params)
    quality, predicted = model.summary.quality, model.toLocal().predict(X)
    assert quality.rmse == pytest.approx(mean_squared_error(Y, predicted, sample_weight=w) ** 0.5, rel=rel)
    assert 1 - quality.r2 == pytest.approx(1 - r2_score(Y, predicted, sample_weight=w), rel=2 * rel)
    assert quality.estimated == estimated == ("(estimated)" in str(model.summary))
    assert model.summary.heldOutQuality is None


def test_without_an_intercept_and_with_a_constant_label():
    summary = fit(X[:500], Y[:500], fitIntercept=False).summary
    assert summary.quality.r2 == pytest.approx(summary.r2, rel=1e-10)
    constant = fit(X[:500], np.full(500, 7.0)).summary
    assert (constant.quality.rmse, constant.quality.r2) == (0, None) and "r2 undefined" in str(constant)


@pytest.mark.parametrize(
    ("loss", "peer"), [("squaredError", Ridge(1e-9)), ("huber", HuberRegressor(alpha=0, tol=1e-10, max_iter=1000))]
)
@pytest.mark.parametrize(("rows", "rel"), [(60, 1e-4), (60_000, 2e-3)])
def test_the_held_out_figures_are_scikit_learns(loss, peer, rows, rel):
    x, y, folds = X[:rows], Y[:rows], np.arange(rows) % 5
    params = {"regParams": [1e-9], "elasticNetParam": 0.0, "loss": loss, **SAMPLED}
    held_out = fit(x, y, kind=SubsampledElasticNetCV, source={"folds": folds}, **params).summary.heldOutQuality
    predicted = cross_val_predict(peer, x, y, cv=PredefinedSplit(folds))
    assert held_out.rmse == pytest.approx(mean_squared_error(y, predicted) ** 0.5, rel=rel)
    assert held_out.r2 == pytest.approx(r2_score(y, predicted), rel=rel) and held_out.estimated == (rows > 2000)
