import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.linear_model import ElasticNet, Ridge

from spark_enet import ConvergenceWarning, SubsampledElasticNet
from tests.support import assert_close, beta, estimate, fit, reference, regression


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("mix", [0.3, 1.0])
def test_sklearn_convention_agrees_with_sklearn(mix, intercept, weighted):
    x, y = regression()
    w = np.random.default_rng(1).uniform(0.1, 3, len(y)) if weighted else None
    params = {"regParam": 0.2, "elasticNetParam": mix, "fitIntercept": intercept, "standardization": False}
    model = fit(x, y, w, method="exact", convention="sklearn", **params)
    peer = ElasticNet(alpha=0.2, l1_ratio=mix, fit_intercept=intercept, tol=1e-13, max_iter=100_000).fit(x, y, w)
    assert_close(estimate(model), np.append(peer.coef_, peer.intercept_), 1e-8)
    assert ((beta(model) == 0) == (peer.coef_ == 0)).all()


def test_paper_convention_sums_the_loss():
    x, y = regression()
    model = fit(x, y, method="exact", convention="paper", standardization=False, regParam=500.0)
    assert_close(beta(model), Ridge(alpha=500.0).fit(x, y).coef_, 1e-10)


def test_no_penalty_is_least_squares():
    x, y = regression(20_000)
    expected = np.linalg.lstsq(np.column_stack([x, np.ones(len(y))]), y, rcond=None)[0]
    assert_close(estimate(fit(x, y, method="exact")), expected, 1e-11)


def test_newton_minimises_the_papers_smooth_objective():
    x, y = regression(200)

    def smooth(b):
        size = (np.logaddexp(0, -10 * b) + np.logaddexp(0, 10 * b)).sum() / 10
        return np.sum((y - x @ b) ** 2) / 2 + 300 * (0.1 * b @ b + 0.8 * size)

    model = fit(x, y, kind=SubsampledElasticNet.as_published, method="exact", regParam=300.0, elasticNetParam=0.8)
    peer = minimize(smooth, np.zeros(6), method="BFGS", jac="3-point", options={"gtol": 1e-7})
    assert_close(beta(model), peer.x, 1e-6)
    assert model.summary.objective == pytest.approx(peer.fun, rel=1e-12)
    assert model.summary.converged and 2 <= model.summary.totalIterations <= 20


def test_wide_lasso_with_coordinate_sweeps():
    x, y = regression(1500, 450, noise=5)
    model = fit(x, y, method="exact", regParam=0.1, elasticNetParam=1.0)
    assert_close(estimate(model), reference(x, y, 0.1, 1.0), 1e-7)


def test_the_smooth_fit_does_not_depend_on_units():
    x, y = regression()
    params = {"method": "exact", "exactL1": False, "elasticNetParam": 0.9}
    plain, rescaled = fit(x, y, regParam=0.5, **params), fit(1e3 * x, 1e-3 * y, regParam=0.5e-3, **params)
    assert_close(1e6 * beta(rescaled), beta(plain), 1e-9)


def test_warns_when_it_stops_early():
    with pytest.warns(ConvergenceWarning, match="maxIter=2"):
        model = fit(*regression(), method="exact", exactL1=False, regParam=1.0, elasticNetParam=1.0, maxIter=2)
    assert (model.summary.converged, model.summary.totalIterations) == (False, 2)
