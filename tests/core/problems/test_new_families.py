"""A family needs one class, and no edit to the pipeline. Poisson's shows it, and so does the pseudo-Huber loss."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import xlogy

from spark_enet import ArraySource, InputError, SparkEnetError
from spark_enet.core.families.family import Family
from spark_enet.core.families.links import Log
from spark_enet.core.model.objective import Objective, Strength
from spark_enet.pipeline import two_step
from spark_enet.pipeline.settings import Settings
from spark_enet.pipeline.tuning.crossval import CrossValidation
from spark_enet.pipeline.tuning.grid import Grid
from spark_enet.pipeline.tuning.search import Search
from tests.support import assert_close

RIDGE = 0.01
SAMPLED = {"pilot_size": 1000, "sketch_size": 2000}


class Poisson(Family):
    link = Log()
    loss_name = "Poisson deviance"
    valid_labels = "counts of at least 0"
    dispersion = 1.0

    def loss(self, y, eta):
        return xlogy(y, y) - y * eta - y + self.link.inverse(eta)

    def gradient(self, y, eta):
        return self.link.inverse(eta) - y

    def curvature(self, y, eta):
        return self.link.inverse(eta)

    def is_valid(self, y):
        return y >= 0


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


# Poisson


@pytest.fixture(scope="module")
def claims():
    """Features with means and scales of their own, a rare level, weights, the log of an exposure, and counts."""
    rng = np.random.default_rng(11)
    z = np.column_stack([rng.standard_normal((40_000, 5)), rng.random(40_000) < 0.02])
    offset, w = np.log(rng.uniform(0.1, 1, len(z))), rng.uniform(0.5, 2, len(z))
    y = rng.poisson(np.exp(z @ [0.5, -0.3, 0.0, 0.2, 0.0, 1.0] + offset - 1)).astype(float)
    return z * [1, 10, 1, 300, 1, 1] + [0, 300, 0, 1500, 0, 0], y, w, offset


def source_of(x, y, w, offset, **options):
    bound = ArraySource(x, y, w, partitions=8, **options).bind(folds=3 if options else 0)
    return replace(bound, rows=replace(bound.rows, offset=offset))


def by_glum(x, y, w, offset, strength):
    solver = pytest.importorskip("glum").GeneralizedLinearRegressor(
        family="poisson", alpha=strength.reg_param, l1_ratio=strength.elastic_net_param, gradient_tol=1e-8
    )
    solver.fit(x, y, sample_weight=w, offset=offset)
    return np.append(solver.coef_, solver.intercept_)


def fisher_errors(x, w, offset, found):
    design = np.column_stack([x, np.ones(len(x))])
    return np.sqrt(np.diag(np.linalg.inv((design.T * w * np.exp(design @ found + offset)) @ design)))


@pytest.mark.parametrize("strength", [Strength(0.0, 0.0), Strength(0.01, 0.5)], ids=["no penalty", "elastic net"])
@pytest.mark.parametrize("settings", [{"method": "exact"}, {"sketch_size": 50_000}], ids=["by scans", "in hand"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix], ids=["dense", "sparse"])
def test_every_row_gives_glums_poisson_fit(claims, form, settings, strength):
    x, *rest = claims
    fit, found = fit_family(Poisson(), source_of(form(x), *rest), strength, **settings)
    expected = by_glum(*claims, strength)
    assert fit.diagnostics.solver.converged
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-8)
    assert (found == 0).tolist() == (expected == 0).tolist()


@pytest.mark.parametrize("factor", [1e-4, 1e6])
def test_the_size_of_the_counts_moves_only_the_intercept(claims, factor):
    x, y, w, offset = claims
    _, found = fit_family(Poisson(), source_of(x, y * factor, w, offset), Strength(0.0, 0.0), method="exact")
    found[-1] -= np.log(factor)
    np.testing.assert_allclose(found, by_glum(*claims, Strength(0.0, 0.0)), rtol=1e-5, atol=1e-8)


def test_a_refined_poisson_sample_is_within_tol_of_glums_fit(claims):
    x, y, w, offset = claims
    strength = Strength(0.001, 0.5)

    def objective(found):
        penalty = 0.001 * (0.5 * np.abs(found[:-1]).sum() + 0.25 * found[:-1] @ found[:-1])
        return np.average(Poisson().loss(y, x @ found[:-1] + found[-1] + offset), weights=w) + penalty

    fit, found = fit_family(Poisson(), source_of(*claims), strength, method="auto", **SAMPLED)
    assert not fit.diagnostics.sampling.exact and fit.diagnostics.reading.scans <= 4
    assert objective(found) / objective(by_glum(*claims, strength)) - 1 < 5e-6  # tol is the excess's expectation
    assert fit.diagnostics.solver.objective == pytest.approx(objective(found), rel=1e-5)


def test_a_poisson_sample_is_as_close_to_glums_fit_as_its_error_bars_say(claims):
    optimum, ratios = by_glum(*claims, Strength(0.0, 0.0)), []
    for seed in range(20):
        fit, found = fit_family(Poisson(), source_of(*claims), Strength(0.0, 0.0), seed=seed, **SAMPLED)
        ratios.append((found - optimum) / fit.errors().sampling)
    assert 0.55 < np.mean(np.square(ratios)) < 1.45  # chi-squared over about 120 degrees of freedom has an sd of 0.13


def test_a_refining_step_that_overshoots_is_halved(claims):
    """Samples this small give such steps. Each costs a scan beside the pilot's, the scoring's and the six passes."""
    tiny, halvings = {"pilot_size": 100, "sketch_size": 60, "pilot_from": "rows", "refine_passes": 6}, 0
    for seed in range(6):
        found = fit_family(Poisson(), source_of(*claims), Strength(0.0, 0.0), seed=seed, **tiny)[0].diagnostics
        history, halvings = found.solver.objective_history, halvings + found.reading.scans - 8
        assert (np.diff(history) <= 0).all() and history[-1] < history[0]
    assert halvings > 0


def test_poissons_standard_errors_and_rmse_are_the_textbooks(claims):
    x, y, w, offset = claims
    fit, found = fit_family(Poisson(), source_of(*claims), Strength(0.0, 0.0), method="exact")
    np.testing.assert_allclose(fit.errors().total, fisher_errors(x, w, offset, found), rtol=1e-6)
    residuals = y - np.exp(x @ found[:-1] + found[-1] + offset)
    assert fit.diagnostics.quality.rmse == pytest.approx(np.average(residuals**2, weights=w) ** 0.5, rel=1e-5)


def test_an_unknown_dispersion_is_pearsons(claims):
    class QuasiPoisson(Poisson):
        dispersion = None

    x, y, w, offset = claims
    fit, found = fit_family(QuasiPoisson(), source_of(x, 3 * y, w, offset), Strength(0.0, 0.0), method="exact")
    mu = np.exp(x @ found[:-1] + found[-1] + offset)
    dispersion = w @ ((3 * y - mu) ** 2 / mu) / (len(y) - len(found))
    np.testing.assert_allclose(fit.errors().total, dispersion**0.5 * fisher_errors(x, w, offset, found), rtol=1e-5)


def test_poisson_tuning_gives_glums_held_out_deviance(claims):
    x, y, w, offset = claims
    folds, penalties = np.arange(len(y)) % 3, [0.1, 0.001]
    search = Search([1.0], penalties, folds=3)
    fit, _ = fit_family(Poisson(), source_of(*claims, folds=folds), search, method="exact")
    for penalty, fold_errors in zip(penalties, fit.tuning.fold_errors, strict=True):
        found = by_glum(*(each[folds != 0] for each in claims), Strength(penalty, 1.0))
        losses = Poisson().loss(y, x @ found[:-1] + found[-1] + offset)
        assert_close(fold_errors[0], np.average(losses, weights=w * (folds == 0)), 1e-6)


def test_a_label_that_the_family_refuses_is_named_though_no_sample_draws_it(claims):
    x, y, w, offset = claims
    with pytest.raises(InputError, match=r"'y' holds -2, and the Poisson deviance takes counts of at least 0"):
        fit_family(Poisson(), source_of(x, np.append(y[:-1], -2), w, offset), Strength(0.0, 0.0), **SAMPLED)


# The pseudo-Huber loss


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
    fit, found = fitted(table, **SAMPLED)
    np.testing.assert_allclose(fit.sketch.refit().coefficients, found[:-1], atol=1e-4)
    with pytest.raises(SparkEnetError, match="pseudo-Huber loss cannot be saved"):
        fit.sketch.save(tmp_path / "sketch.npz")


def test_tuning_chooses_the_weaker_of_two_strong_ridges(table):
    fit, _ = fit_family(PseudoHuber(), ArraySource(*table).bind(), Search([0.0], [0.1, RIDGE]), **SAMPLED)
    assert fit.strength.reg_param == RIDGE
    assert np.abs(fit.model.coefficients - by_scipy(*table, RIDGE)[:-1]).max() < 5 * fit.errors().sampling.max()
