import numpy as np
import pytest

from spark_enet import SubsampledElasticNet
from tests.support import beta, fit, regression

PUBLISHED = {"kind": SubsampledElasticNet.as_published, "regParam": 50.0, "elasticNetParam": 0.5, "sketchSize": 300}


def drawn_probabilities(model, x):
    table = model.summary.sketch.to_pandas()
    order = np.argsort(x[:, 0])
    return order[np.searchsorted(x[order, 0], table["x0"])], table["probability"].to_numpy()


@pytest.mark.parametrize("method", ["posp", "lopt"])
def test_probabilities_follow_the_papers_formula(method):
    """A pilot of every row, without replacement, makes b0 the full fit."""
    x, y = regression(1000)
    b = beta(fit(x, y, method="exact", **PUBLISHED))
    hessian = x.T @ x + np.diag(25 + 25 * 20 * np.exp(10 * b) / (1 + np.exp(10 * b)) ** 2)
    norms = np.linalg.norm(np.linalg.solve(hessian / 1000, x.T) if method == "posp" else x.T, axis=0)
    scores = np.abs(x @ b - y) * norms
    model = fit(x, y, method=method, pilotSize=1000, replacement=False, **PUBLISHED)
    rows, found = drawn_probabilities(model, x)
    np.testing.assert_allclose(found, scores[rows] / scores.sum(), rtol=1e-5)
    if method == "posp":  # residuals are in units of the label's root mean square
        assert model.summary.normalizer == pytest.approx(scores.sum() / np.sqrt(np.mean(y**2)), rel=1e-6)


def test_leverage_is_blev_also_when_columns_repeat():
    x, y = regression(1000)
    leverage = np.sum(np.linalg.svd(x, full_matrices=False)[0] ** 2, axis=1)
    rows, found = drawn_probabilities(fit(np.column_stack([x, x[:, 1]]), y, method="leverage", **PUBLISHED), x)
    np.testing.assert_allclose(found, leverage[rows] / 6, rtol=1e-7)


def test_a_projection_estimates_leverage_without_bias():
    x, y = regression(2000, 40)
    leverage = np.sum(np.linalg.svd(x, full_matrices=False)[0] ** 2, axis=1) / 40
    model = fit(x, y, method="leverage", scoreRank=16, **{**PUBLISHED, "sketchSize": 1999}, replacement=False)
    rows, found = drawn_probabilities(model, x)
    ratio = found / leverage[rows]  # 40 / 16 times a Beta(8, 12) variable
    assert ratio.mean() == pytest.approx(1, abs=0.03)
    assert ratio.std() == pytest.approx(2.5 * np.sqrt(8 * 12 / (400 * 21)), rel=0.1)


def test_uniform_mix_spreads_its_share():
    x, y = regression(1000)
    leverage = np.sum(np.linalg.svd(x, full_matrices=False)[0] ** 2, axis=1) / 6
    rows, found = drawn_probabilities(fit(x, y, method="leverage", uniformMix=0.3, **PUBLISHED), x)
    np.testing.assert_allclose(found, 0.7 * leverage[rows] + 0.3 / 1000, rtol=1e-7)
