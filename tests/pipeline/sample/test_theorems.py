"""The paper's theorems, on case 1 and case 2 at ten features."""

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import ElasticNet

from spark_enet import SubsampledElasticNet
from spark_enet.datasets import simulate
from tests.support import beta, fit, frame, names

ROWS, REG = 20_000, 100.0
PARAMS = {"regParam": REG, "elasticNetParam": 0.5, "pilotSize": 1000}
X, Y = simulate(1, ROWS, np.random.default_rng(0), 10)


def published(x=X, y=Y, **params):
    return beta(fit(x, y, kind=SubsampledElasticNet.as_published, **{**PARAMS, **params}))


class Theory:
    """M and V at the full fit, with V0 from the first-order condition: (sum r^2 x x' / pi - c c') / C."""

    def __init__(self, x, y):
        self.x, self.full = x, published(x, y, method="exact")
        self.residuals = x @ self.full - y
        self.inverse = np.linalg.inv(x.T @ x + REG * np.diag(0.5 + 2.5 / np.cosh(5 * self.full) ** 2))
        self.posp = np.abs(self.residuals) * np.linalg.norm(x @ self.inverse, axis=1)

    def variance(self, scores, size):
        influences = self.residuals[:, None] * self.x @ self.inverse
        return (
            influences.T * (scores.sum() / scores) @ influences
            - np.outer(influences.sum(axis=0), influences.sum(axis=0))
        ) / size


def test_the_smooth_fit_tends_to_the_l1_fit():
    x, y = simulate(1, 500, np.random.default_rng(1), 20)
    peer = ElasticNet(alpha=REG / 500, l1_ratio=0.5, fit_intercept=False, tol=1e-14, max_iter=100_000).fit(x, y)
    distances = [np.linalg.norm(published(x, y, method="exact", smoothing=10.0**k) - peer.coef_) for k in range(6)]
    assert (peer.coef_ == 0).any() and (np.diff(distances) < 0).all() and distances[-1] < 1e-4


@pytest.mark.parametrize("method", ["posp", "uniform"])
def test_the_error_falls_as_the_root_of_c(method):
    full, sizes = published(method="exact"), [500, 2000, 8000]
    squares = [[np.sum((published(method=method, sketchSize=c, seed=s) - full) ** 2) for s in range(60)] for c in sizes]
    # Each mean has a relative error near 7%, so the slope's standard error is about 0.018.
    assert np.polyfit(np.log(sizes), np.log(np.mean(squares, axis=1)) / 2, 1)[0] == pytest.approx(-0.5, abs=0.07)


def test_errors_standardized_by_v_are_normal():
    theory = Theory(X, Y)
    whiten = np.linalg.inv(np.linalg.cholesky(theory.variance(np.ones(ROWS), 2000)))
    errors = [whiten @ (published(method="uniform", sketchSize=2000, seed=s) - theory.full) for s in range(200)]
    assert stats.kstest(np.ravel(errors), "norm").pvalue > 1e-3
    # In two steps the normality is conditional on the pilot, whose own V the package estimates.
    models = [fit(X, Y, kind=SubsampledElasticNet.as_published, sketchSize=2000, seed=s, **PARAMS) for s in range(200)]
    first = [(beta(model) - theory.full)[::5] / model.summary.samplingStandardErrors[::5] for model in models]
    assert stats.kstest(np.ravel(first), "norm").pvalue > 1e-3


@pytest.mark.parametrize("case", [1, 2])
def test_posp_minimises_the_trace_of_v(case):
    x, y = simulate(case, 3000, np.random.default_rng(2), 10)
    theory, rng = Theory(x, y), np.random.default_rng(3)
    shipped = fit(
        x,
        y,
        kind=SubsampledElasticNet.as_published,
        **{**PARAMS, "pilotSize": 3000},
        sketchSize=2999,
        replacement=False,
    )
    table = shipped.summary.sketch.to_pandas()
    posp = theory.posp / theory.posp.sum()  # for the one row that was not drawn
    posp[np.isin(y, table["y"])] = table["probability"]
    rivals = [np.ones(3000), np.sum(np.linalg.svd(x, full_matrices=False)[0] ** 2, axis=1)]
    rivals += [posp * rng.lognormal(0, spread, 3000) for spread in (0.02, 0.1, 1.0) for _ in range(5)]
    assert np.trace(theory.variance(posp, 500)) < min(np.trace(theory.variance(rival, 500)) for rival in rivals)


def test_spark_and_arrays_have_one_error_distribution(spark, tmp_path):
    full, table = published(method="exact"), frame(spark, tmp_path, X, Y)
    params = {"sketchSize": 2000, "hessian": "pilot", **PARAMS}
    estimator = SubsampledElasticNet.as_published(featuresCols=names(X), **params)
    on_spark = [beta(estimator.setSeed(seed).fit(table)) - full for seed in range(25)]
    on_arrays = [published(seed=seed, **params) - full for seed in range(200)]
    whiten = np.linalg.inv(np.linalg.cholesky(np.cov(np.transpose(on_arrays))))
    assert stats.ks_2samp(np.ravel(on_spark @ whiten.T), np.ravel(on_arrays @ whiten.T)).pvalue > 1e-3
    assert stats.ks_2samp(*(np.sum(np.square(errors), axis=1) for errors in (on_spark, on_arrays))).pvalue > 1e-3
