"""A sampled fit checks itself, and is as close to the full fit as it says."""

import warnings

import numpy as np
import pytest
from scipy.special import expit

from jobs.calibration.families import on_a_skewed_design
from jobs.calibration.skewed import FAMILIES
from jobs.paper.repeats import Outcome
from spark_enet import AccuracyWarning, ArraySource, SubsampledElasticNet, SubsampledElasticNetCV
from tests.families import by_glum, by_statsmodels, glm_table
from tests.support import assert_close, beta, estimate, fit, reference, regression, with_outliers


def quietly(x, y, kind=SubsampledElasticNet, **params):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return kind(**params).fit(ArraySource(x, y, partitions=16))


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("passes", [None, 0])
@pytest.mark.parametrize("seed", [4, 0, 1, 2, 3])
def test_mostly_zero_amounts_are_as_close_as_the_fit_says(passes, seed):
    rng = np.random.default_rng(0)
    x = np.exp(2 * rng.normal(size=(200_000, 2))) * (rng.random((200_000, 2)) < 0.02)
    y = (rng.random(len(x)) < expit(np.log1p(x) @ [2.0, -2.0])).astype(float)
    model = fit(x, y, source={"partitions": 16}, family="binomial", seed=seed, refinePasses=passes)
    errors = np.abs(beta(model) - by_glum("binomial", x, y)[:-1])
    assert (errors < 4 * np.array(model.summary.samplingStandardErrors)).all()
    assert passes == 0 or (errors < 0.1 * np.array(model.summary.coefficientStandardErrors[:-1])).all()


@pytest.mark.slow
def test_the_intervals_cover_on_skewed_designs():
    """Of about 350 intervals, the share that cover has a standard error of 1.2%. The default's are conservative."""
    found = Outcome([on_a_skewed_design(seed, FAMILIES[seed % len(FAMILIES)], 50_000) for seed in range(90)])
    for name, least in (("default", 0.94), ("unchecked", 0.95 - 2 * 0.012)):
        covered, intervals, _ = found.values(name).sum(axis=0)
        assert intervals > 300 and covered / intervals >= least


def test_a_default_huber_fit_is_a_point_whose_gradient_was_measured():
    x, y = with_outliers("heavy tails", 60_000, 10)
    model, full = quietly(x, y, loss="huber"), fit(x, y, loss="huber", method="exact", tol=1e-9)
    psi = np.clip((y - model.toLocal().predict(x)) / model.scale, -1.35, 1.35)
    gradient = [*(psi @ (x - x.mean(axis=0)) / x.std(axis=0) / len(y)), psi.mean(), np.mean(1 - psi**2) / 2]
    assert model.summary.refinePasses == 1
    assert model.summary.gradientNorm == pytest.approx(np.linalg.norm(gradient), rel=1e-6)
    assert_close(model.summary.samplingStandardErrors, np.abs(beta(model) - beta(full)), 0.1)


@pytest.mark.parametrize("params", [{"method": "uniform"}, {"method": "leverage"}, {"correction": False}], ids=str)
def test_a_crude_sample_of_a_family_is_refined_to_the_full_fit(params):
    x, y, *_ = glm_table("poisson", 30_000)
    model, full = quietly(x, y, family="poisson", sketchSize=2000, **params), by_statsmodels("poisson", x, y)
    errors = np.abs(estimate(model) - full.params)
    assert (errors[:-1] < 4 * np.array(model.summary.samplingStandardErrors)).all() and model.summary.refinePasses


@pytest.mark.parametrize("kind", [SubsampledElasticNet, SubsampledElasticNetCV])
def test_a_least_squares_sketch_that_is_too_small_gives_way_to_the_exact_fit(kind):
    x, y = regression(20_000, 40)
    params = {"regParam": 0.01, "elasticNetParam": 0.5, "pilotSize": 150, "sketchSize": 150}
    model = quietly(x, y, kind, **params)
    assert_close(estimate(model), reference(x, y, 0.01, 0.5), 1e-8)
    assert model.summary.exact and len(model.summary.sketch) == 150
    with pytest.warns(AccuracyWarning, match="too small to trust.*leave refinePasses unset"):
        assert not kind(refinePasses=0, **params).fit(ArraySource(x, y)).summary.exact


@pytest.mark.parametrize("params", [{}, {"loss": "huber"}], ids=str)
def test_a_column_that_the_sketch_has_missed_is_fitted_on_every_row(params):
    x, y = regression(100_000)
    x[:, 2] = np.isin(np.arange(len(y)), [77, 78, 79])
    model = quietly(x, y + 50 * x[:, 2], method="uniform", sketchSize=2000, **params)
    assert model.summary.exact and beta(model)[2] == pytest.approx(50, abs=2)
    with pytest.warns(AccuracyWarning, match="first 'x2'"):
        SubsampledElasticNet(method="uniform", sketchSize=2000, refinePasses=0, **params).fit(ArraySource(x, y))
