"""The families' fits against glum's, and their standard errors against statsmodels'."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import log_loss, mean_tweedie_deviance

from spark_enet import ArraySource, Sketch, SubsampledElasticNetCV
from tests.families import POWERS, by_glum, by_statsmodels, glm_table
from tests.support import assert_close, estimate, fit

FAMILIES = ["binomial", "poisson", "gamma", "tweedie"]
SAMPLED = {"pilotSize": 1000, "sketchSize": 2000}


def table(family):
    """With a rare level, and a feature whose mean is 30 of its standard deviations."""
    x, y, w, offset = glm_table(family, 30_000)
    return np.column_stack([x + 300 * np.eye(6)[1], np.arange(len(y)) % 50 == 0]), y, w, offset


def fitted(family, x, y, w, offset, folds=None, **params):
    source = {"offsets": offset, "partitions": 8, "folds": folds}
    return fit(x, y, w, source=source, family=family, standardization=False, **params)


def mean_deviance(family, y, eta, w):
    if family == "binomial":
        return 2 * log_loss(y, 1 / (1 + np.exp(-eta)), sample_weight=w)
    return mean_tweedie_deviance(y, np.exp(eta), sample_weight=w, power=POWERS[family])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("form", "params"),
    [(np.asarray, {"method": "exact"}), (sparse.csr_matrix, {"sketchSize": 50_000})],
    ids=["dense, by scans", "sparse, in hand"],
)
def test_every_row_gives_glums_elastic_net(family, form, params):
    x, *rest = table(family)
    model, expected = (
        fitted(family, form(x), *rest, regParam=0.01, elasticNetParam=0.5, **params),
        by_glum(family, x, *rest, 0.01, 0.5),
    )
    np.testing.assert_allclose(estimate(model), expected, rtol=1e-5, atol=1e-7)
    assert (estimate(model) == 0).tolist() == (expected == 0).tolist() and model.summary.converged


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix], ids=["dense", "sparse"])
def test_auto_gives_the_full_fit_and_its_standard_errors_in_few_passes(family, form):
    x, y, w, offset = table(family)
    model, full = (
        fitted(family, form(x), y, w, offset, method="auto", **SAMPLED),
        by_statsmodels(family, x, y, w, offset),
    )
    assert (np.abs(estimate(model) - full.params) < 0.1 * full.bse).all() and model.summary.numPasses <= 3.3
    assert model.summary.coefficientStandardErrors == pytest.approx(full.bse, rel=0.01)
    assert model.summary.quality.deviance * w.sum() == pytest.approx(full.deviance, rel=1e-5)


@pytest.mark.parametrize("method", ["exact", "auto"])
def test_bounds_and_penalty_factors_give_glums_fit(method):
    data, factors = table("poisson"), np.array([0, 1, 1, 5, 1, 1, 0.5])
    lower, upper = np.array([-1, 0, -1, -1, -1, -1, -1.0]), np.array([0.1, 1, 1, 1, 1, 1, 1])
    bounds = {"lowerBoundsOnCoefficients": lower, "upperBoundsOnCoefficients": upper}
    model = fitted(
        "poisson", *data, regParam=0.003, elasticNetParam=1, penaltyFactors=factors, method=method, **bounds, **SAMPLED
    )
    expected = by_glum("poisson", *data, 0.003, 1.0, P1=factors, lower_bounds=lower, upper_bounds=upper)
    assert (np.abs(estimate(model) - expected) < 0.1 * by_statsmodels("poisson", *data).bse).all()
    assert estimate(model)[:2].tolist() == [0.1, 0]


@pytest.mark.parametrize("factor", [1e-4, 1e6])
def test_the_size_of_the_counts_moves_only_the_intercept(factor):
    x, y, w, offset = table("poisson")
    found = estimate(fitted("poisson", x, y * factor, w, offset, method="exact"))
    found[-1] -= np.log(factor)
    np.testing.assert_allclose(found, by_glum("poisson", x, y, w, offset), rtol=1e-5, atol=1e-8)


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("params", [{}, {"correction": False}, {"hessian": "full"}], ids=str)
@pytest.mark.parametrize("family", FAMILIES)
def test_a_sample_is_as_close_to_the_full_fit_as_its_error_bars_say(family, params):
    data = table(family)
    optimum, ratios = by_glum(family, *data)[:-1], []
    for seed in range(20):
        model = fitted(family, *data, seed=seed, refinePasses=0, **params, **SAMPLED)
        ratios.append((estimate(model)[:-1] - optimum) / model.summary.samplingStandardErrors)
    assert 0.5 < np.mean(np.square(ratios)) < 1.5  # chi-squared over about 120 degrees of freedom has an sd of 0.13


def test_refining_a_tiny_sample_never_raises_the_objective():
    tiny = {"pilotSize": 100, "sketchSize": 60, "pilotFrom": "rows", "refinePasses": 6}
    for seed in range(6):
        history = fitted("poisson", *table("poisson"), seed=seed, **tiny).summary.objectiveHistory
        assert (np.diff(history) <= 0).all() and history[-1] < history[0]


@pytest.mark.parametrize("family", ["binomial", "tweedie"])
@pytest.mark.parametrize(
    ("params", "tolerance"), [({"method": "exact"}, 1e-6), (SAMPLED, 2e-3)], ids=["exact", "sampled"]
)
def test_tuning_gives_glums_held_out_deviance(family, params, tolerance):
    x, y, w, offset = data = table(family)
    folds, penalties = np.arange(len(y)) % 3, [0.05, 0.001]
    model = fitted(
        family, *data, folds, kind=SubsampledElasticNetCV, regParams=penalties, elasticNetParam=1, numFolds=3, **params
    )
    for penalty, fold_errors in zip(penalties, model.summary.tuning.fold_errors, strict=True):
        found = by_glum(family, *(each[folds != 0] for each in data), penalty, 1.0)
        assert_close(
            fold_errors[0], mean_deviance(family, y, x @ found[:-1] + found[-1] + offset, w * (folds == 0)), tolerance
        )
    assert model.getRegParam() == 0.001 and model.summary.heldOutQuality.deviance == min(model.summary.tuning.losses)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_an_automatic_path_begins_at_the_null_model(family):
    tuning = fitted(
        family, *table(family), kind=SubsampledElasticNetCV, elasticNetParam=1, pathLength=12, **SAMPLED
    ).summary.tuning
    assert not any(tuning.coefficients[0]) and any(tuning.coefficients[1]) and tuning.chosen > 2


def test_a_saved_sketch_refits_with_its_offset_and_its_hessian(tmp_path):
    x, *_, offset = data = table("tweedie")
    model = fitted("tweedie", *data, **SAMPLED)
    model.summary.sketch.save(tmp_path / "sketch.npz")
    sketch = Sketch.load(tmp_path / "sketch.npz")
    assert_close(sketch.refit().predict(x, offset), model.toLocal().predict(x, offset), 1e-5)
    assert_close(sketch.refit(0.01, 0.5).coefficients, by_glum("tweedie", *data, 0.01, 0.5)[:-1], 0.02)
    assert sketch.to_arrow().column_names[-1] == "offset"


def test_an_offset_under_the_identity_link_comes_off_the_label():
    x, y, w, offset = table("gamma")
    model, plain = fit(x, y, w, source={"offsets": offset}, method="exact"), fit(x, y - offset, w, method="exact")
    assert_close(model.toLocal().predict(x, offset), plain.toLocal().predict(x) + offset, 1e-12)
    assert model.evaluate(ArraySource(x, y, w, offsets=offset)).meanSquaredError == pytest.approx(
        plain.summary.meanSquaredError
    )
