"""A family needs one class, and no edit to the pipeline. The pseudo-Huber loss shows it."""

import numpy as np
import pytest
from scipy.optimize import minimize

from spark_enet import ArraySource, SparkEnetError
from spark_enet.core.families.family import Family
from spark_enet.core.model.objective import Objective, Strength
from spark_enet.pipeline import two_step
from spark_enet.pipeline.settings import Settings
from spark_enet.pipeline.tuning.crossval import CrossValidation
from spark_enet.pipeline.tuning.grid import Grid
from spark_enet.pipeline.tuning.search import Search

RIDGE = 0.01
SAMPLED = {"pilot_size": 1000, "sketch_size": 2000}


class PseudoHuber(Family):
    loss_name = "pseudo-Huber loss"

    def loss(self, y, eta):
        return np.hypot(1, y - eta) - 1

    def gradient(self, y, eta):
        return (eta - y) / np.hypot(1, y - eta)

    def curvature(self, y, eta):
        return np.hypot(1, y - eta) ** -3


def fit_family(family, source, strength, **settings):
    """The fit, and its coefficients with the intercept."""
    settings = Settings(Objective(family=family, standardization=False), **settings)
    grid = CrossValidation(strength, settings, source) if isinstance(strength, Search) else Grid([strength])
    [fit] = two_step.fit(source, settings, grid)
    return fit, np.append(fit.model.coefficients, fit.model.intercept)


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


def fitted(table, **settings):
    return fit_family(PseudoHuber(), ArraySource(*table).bind(), Strength(RIDGE, 0.0), **settings)


@pytest.mark.parametrize("settings", [{"method": "exact"}, {"sketch_size": 50_000}])
def test_every_row_gives_scipys_optimum(table, settings):
    fit, found = fitted(table, **settings)
    assert fit.diagnostics.solver.converged
    np.testing.assert_allclose(found, by_scipy(*table, RIDGE), atol=1e-5)


def test_a_sample_is_as_close_as_its_error_bars_say(table):
    optimum, ratios = by_scipy(*table, RIDGE), []
    for seed in range(12):
        fit, found = fitted(table, seed=seed, **SAMPLED)
        ratios.append((found - optimum) / fit.errors().sampling)
    assert 0.6 < np.mean(np.square(ratios)) < 1.5  # chi-squared over its 108 degrees of freedom has an sd of 0.14


def test_its_sketch_refits_but_is_not_saved_as_another_familys(table, tmp_path):
    fit, found = fitted(table, refine_passes=0, **SAMPLED)
    np.testing.assert_allclose(fit.sketch.refit().coefficients, found[:-1], atol=1e-4)
    with pytest.raises(SparkEnetError, match="pseudo-Huber loss cannot be saved"):
        fit.sketch.save(tmp_path / "sketch.npz")


def test_tuning_chooses_the_weaker_of_two_strong_ridges(table):
    fit, _ = fit_family(PseudoHuber(), ArraySource(*table).bind(), Search([0.0], [0.1, RIDGE]), **SAMPLED)
    assert fit.strength.reg_param == RIDGE
    assert np.abs(fit.model.coefficients - by_scipy(*table, RIDGE)[:-1]).max() < 5 * fit.errors().sampling.max()
