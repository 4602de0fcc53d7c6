"""A smooth loss needs one class, and no edit to the pipeline. The pseudo-Huber loss, which has no scale, shows it."""

import numpy as np
import pytest
from scipy.optimize import minimize

from spark_enet import ArraySource
from spark_enet.core.model.losses import LOSSES, Loss
from spark_enet.core.model.objective import Objective, Strength
from spark_enet.pipeline import two_step
from spark_enet.pipeline.settings.settings import Settings
from spark_enet.pipeline.tuning.crossval import CrossValidation
from spark_enet.pipeline.tuning.grid import Grid
from spark_enet.pipeline.tuning.search import Search

RIDGE = 0.01


@pytest.fixture(scope="module")
def objective():
    class PseudoHuber(Loss):
        name = "pseudoHuber"

        def rho(self, u):
            return np.hypot(1, u) - 1

        def psi(self, u):
            return u / np.hypot(1, u)

        def curvature(self, u):
            return np.hypot(1, u) ** -3

    yield Objective(loss="pseudoHuber", standardization=False)
    del LOSSES["pseudoHuber"]


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(5)
    x = rng.standard_normal((40_000, 8))
    return x, 3 + x @ np.arange(8) + 2 * rng.standard_t(2, len(x))


def by_scipy(x, y, ridge):
    design, penalty = np.column_stack([x, np.ones(len(y))]), np.append(np.full(x.shape[1], ridge), 0)

    def value_and_gradient(v):
        r = y - design @ v
        root = np.sqrt(1 + r**2)
        return np.mean(root - 1) + penalty @ v**2 / 2, penalty * v - (r / root) @ design / len(y)

    return minimize(value_and_gradient, np.zeros(design.shape[1]), jac=True, options={"gtol": 1e-10}).x


def fitted(table, objective, **settings):
    settings = Settings(objective, **settings)
    [fit] = two_step.fit(ArraySource(*table).bind(), settings, Grid([Strength(RIDGE, 0.0)]))
    return fit, np.append(fit.model.coefficients, fit.model.intercept)


@pytest.mark.parametrize("settings", [{"method": "exact"}, {"sketch_size": 50_000}])
def test_every_row_gives_scipys_optimum(table, objective, settings):
    fit, found = fitted(table, objective, **settings)
    assert fit.diagnostics.converged
    np.testing.assert_allclose(found, by_scipy(*table, RIDGE), atol=1e-5)


def test_a_sample_is_as_close_as_its_error_bars_say(table, objective):
    optimum, ratios = by_scipy(*table, RIDGE), []
    for seed in range(12):
        fit, found = fitted(table, objective, pilot_size=1000, sketch_size=2000, seed=seed)
        ratios.append((found - optimum) / fit.errors().sampling)
    assert 0.6 < np.mean(np.square(ratios)) < 1.5  # chi-squared over its 108 degrees of freedom has an sd of 0.14


def test_its_sketch_refits(table, objective):
    fit, found = fitted(table, objective, pilot_size=1000, sketch_size=2000)
    np.testing.assert_allclose(fit.sketch.refit().coefficients, found[:-1], atol=1e-4)


def test_tuning_chooses_the_weaker_of_two_strong_ridges(table, objective):
    settings, source = Settings(objective, pilot_size=1000, sketch_size=2000), ArraySource(*table).bind()
    [fit] = two_step.fit(source, settings, CrossValidation(Search([0.0], [0.1, RIDGE]), settings, source))
    assert fit.strength.reg_param == RIDGE
    assert np.abs(fit.model.coefficients - by_scipy(*table, RIDGE)[:-1]).max() < 5 * fit.errors().sampling.max()
