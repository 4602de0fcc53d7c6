import numpy as np
import pytest

from tests.support import beta, estimate, fit, objective, reference, regression

X, Y = regression(20_000, 24, noise=3)
SMALL = {"pilotSize": 200, "sketchSize": 400}


@pytest.mark.parametrize("mix", [0.02, 0.5, 1.0])
@pytest.mark.parametrize("method", ["posp", "uniform"])
def test_passes_never_raise_the_objective_and_the_gap_bounds_it(method, mix):
    optimum, values = objective(X, Y, reference(X, Y, 0.1, mix), 0.1, mix), []
    for passes in (0, 1, 2, 3, 12):
        model = fit(X, Y, method=method, regParam=0.1, elasticNetParam=mix, refinePasses=passes, **SMALL)
        values.append(objective(X, Y, estimate(model), 0.1, mix))
        if passes:
            assert model.summary.objective == pytest.approx(values[-1], rel=1e-11)
            assert model.summary.dualityGap >= values[-1] - optimum - 1e-12
            assert (np.diff(model.summary.objectiveHistory) <= 1e-14).all()
        else:
            assert model.summary.dualityGap is None
    assert (np.diff(values) <= 1e-12).all() and values[-1] - optimum < 1e-9 * optimum


def test_refinement_keeps_exact_zeros():
    model = fit(X, Y, regParam=0.3, elasticNetParam=1.0, refinePasses=8, **SMALL)
    expected = reference(X, Y, 0.3, 1.0)[:-1] == 0
    assert expected.any() and ((beta(model) == 0) == expected).all()


def test_stops_early_at_tol():
    loose, tight = (fit(X, Y, regParam=0.1, refinePasses=50, tol=tol, **SMALL).summary for tol in (1e-2, 1e-6))
    assert loose.refinePasses < tight.refinePasses < 50
    assert tight.numScans == 2 + tight.refinePasses and loose.dualityGap <= 1e-2 * loose.objective


def test_without_a_penalty_the_certificate_is_the_gradient_norm():
    model = fit(X, Y, refinePasses=2, **SMALL)
    gradient = (X - X.mean(axis=0)).T @ (model.toLocal().predict(X) - Y) / len(Y) / X.std(axis=0) / Y.std()
    assert model.summary.dualityGap is None
    assert model.summary.gradientNorm == pytest.approx(np.linalg.norm(gradient), rel=1e-7)
