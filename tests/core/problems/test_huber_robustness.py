"""No outlier moves a Huber fit by being larger, and a fit that has converged is the optimum."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog, minimize

from spark_enet import (
    AccuracyWarning,
    ArraySource,
    ConvergenceWarning,
    InputError,
    LinearRegression,
    LinearRegressionModel,
    SparkEnetError,
    SubsampledElasticNetCV,
)
from spark_enet.core.problems.smooth.problem import SmoothProblem
from tests.support import assert_close, beta, estimate, fit, huber_objective, with_outliers, zipf_table

EPSILON = 1.35
SAMPLED = {"pilotSize": 300, "sketchSize": 400}
METHODS = {"in hand": {}, "by scans": {"method": "exact"}, "auto": {"method": "auto", **SAMPLED}, "sampled": SAMPLED}
each_method = pytest.mark.parametrize("method", METHODS)


def huber(x, y, method="in hand", w=None, **params):
    return fit(x, y, w, loss="huber", **{**METHODS[method], **params})


def by_quasi_newton(x, y, reg, w):
    """The coefficients and the intercept, from scipy's L-BFGS-B with the objective's own gradient."""
    share, design = w / w.sum(), np.column_stack([x, np.ones(len(y))])
    ridge = reg * np.append(np.cov(x.T, aweights=w).reshape(x.shape[1], -1).diagonal(), 0)

    def objective(v):
        psi = np.clip((y - design @ v[:-1]) / v[-1], -EPSILON, EPSILON)
        gradient = np.append(ridge * v[:-1] - (share * psi) @ design, share @ (1 - psi**2) / 2)
        return huber_objective(x, y, v[:-1], v[-1], reg, w=w), gradient

    bounds, options = [(None, None)] * design.shape[1] + [(1e-6, None)], {"ftol": 0, "gtol": 1e-10}
    return minimize(objective, np.ones(design.shape[1] + 1), jac=True, bounds=bounds, options=options).x[:-1]


def least_absolute_deviations(x, y, l1):
    """The objective at a scale of zero, and its minimum by a linear program."""
    (rows, width), penalty = x.shape, l1 * x.std(axis=0, ddof=1)
    equations = sparse.hstack([x, -x, np.ones((rows, 1)), sparse.eye(rows), -sparse.eye(rows)])
    costs = np.concatenate([penalty, penalty, [0], np.full(2 * rows, EPSILON / rows)])
    bounds = [(0, None)] * 2 * width + [(None, None)] + [(0, None)] * 2 * rows

    def objective(model):
        return EPSILON * np.abs(y - x @ beta(model) - model.intercept).mean() + penalty @ np.abs(beta(model))

    return objective, linprog(costs, A_eq=equations, b_eq=y, bounds=bounds).fun


def claims(rows, levels, seed=0):
    """The label is lognormal in 60% of the rows of three levels and in 3% of the others, and else zero."""
    rng = np.random.default_rng(seed)
    level = rng.integers(levels, size=rows)
    return np.eye(levels)[level], rng.lognormal(7, 1, rows) * (rng.random(rows) < np.where(level < 3, 0.6, 0.03))


@each_method
def test_one_outliers_size_does_not_matter(method):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1000, 1))
    y, fits = 2 * x[:, 0] + 1 + 0.1 * rng.standard_normal(1000), []
    for size in (1e6, 1e15, 2.0**63, 1e20, 1e200, np.finfo(float).max):
        y[0] = size
        model = huber(x, y, method)
        fits.append([*estimate(model), model.scale, *model.summary.coefficientStandardErrors])
        assert model.summary.converged and beta(model)[0] == pytest.approx(2, abs=0.01)
    changes = np.abs(np.array(fits) / fits[0] - 1).max(axis=0)
    assert (changes[:3] < 1e-5).all() and (changes[3:] < 1 / np.sqrt(400)).all()  # a sketch estimates the errors
    assert "were counted as that large" in model.summary.warnings[-1]


@settings(max_examples=30)
@given(
    seed=st.integers(0, 1000),
    share=st.sampled_from([0.002, 0.05, 0.2]),
    exponent=st.integers(3, 307),
    reg=st.sampled_from([0.0, 0.05]),
    offset=st.sampled_from([0.0, 1e9]),
    method=st.sampled_from(["in hand", "by scans"]),
)
def test_far_outliers_give_the_fit_of_near_ones(seed, share, exponent, reg, offset, method):
    rng = np.random.default_rng(seed)
    x, w = rng.standard_normal((500, 3)), rng.uniform(0.5, 2, 500)
    y = x @ [1.0, -2.0, 0.0] + rng.standard_t(3, 500)
    side = rng.choice([-1, 1, 1], 500) * (np.arange(500) < share * 500)
    model = huber(x, offset + np.where(side, side * 10.0**exponent, y), method, w, regParam=reg)
    expected = by_quasi_newton(x, np.where(side, side * 100.0, y), reg, w)
    assert model.summary.converged
    np.testing.assert_allclose(estimate(model) - [0, 0, 0, offset], expected, atol=2e-5)


def test_tuning_and_the_sketch_ignore_an_outliers_size():
    (x, y), found = with_outliers("heavy tails", 3000), []
    for size in (1e2, 1e25):
        y[::500] = size
        params = {"elasticNetParam": 1.0, "pathLength": 6, "pathRatio": 1e-3, "selectionRule": "1se", **SAMPLED}
        model = huber(x, y, kind=SubsampledElasticNetCV, source={"folds": np.arange(3000) % 5}, **params)
        found.append([model.getRegParam(), *beta(model), *model.summary.sketch.refit(regParam=0.0).coefficients])
    assert_close(found[1], found[0], 1e-3)
    assert found[0][1] == pytest.approx(2, rel=0.3)


def test_labels_that_all_overflow_are_refused():
    x, y = with_outliers("heavy tails", 100)
    with pytest.raises(InputError, match="squares overflow"):
        huber(x, 1e200 * y)


@each_method
@pytest.mark.parametrize("l1", [0.0, 0.01])
def test_at_a_scale_of_zero_the_fit_is_each_levels_median(method, l1):
    x, y = claims(2000, 20)
    model = huber(x, y, method, regParam=l1, elasticNetParam=1.0)
    objective, least = least_absolute_deviations(x, y, l1)
    assert model.summary.converged and model.summary.exact and objective(model) == pytest.approx(least, rel=1e-9)
    assert model.summary.objective == pytest.approx(least, rel=1e-7)
    assert not l1 or np.flatnonzero(beta(model)).tolist() == [0, 1, 2]


@pytest.mark.slow
@settings(max_examples=25)
@given(seed=st.integers(0, 1000), levels=st.integers(15, 40), l1=st.sampled_from([0, 0.003, 0.02]), slope=st.booleans())
def test_a_collapsed_fit_is_the_linear_programs(seed, levels, l1, slope):
    x, y = claims(400, levels, seed)
    numbers = np.random.default_rng(seed).standard_normal((400, 2))
    x, y = np.column_stack([x, numbers]), y + numbers @ [100.0 * slope, 0] + 7
    model = huber(x, y, regParam=l1, elasticNetParam=1.0)
    objective, least = least_absolute_deviations(x, y, l1)
    assert model.summary.converged and objective(model) == pytest.approx(least, rel=1e-8)


def test_a_fit_that_is_cut_short_has_not_converged():
    x, y = claims(2000, 20)
    for steps in (0, 3, 12):
        with pytest.warns(ConvergenceWarning):
            assert not huber(x, y, maxIter=steps).summary.converged


@each_method
@pytest.mark.parametrize("size", [1.0, 1e20])
def test_mostly_zero_labels_get_a_warning_and_no_p_values(method, size, tmp_path):
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((2000, 3)), size * rng.lognormal(size=2000) * (np.arange(2000) % 10 == 0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = LinearRegression(loss="huber", **METHODS[method]).fit(ArraySource(x, y))
    assert [(each.category, "fits 90% of the rows exactly" in str(each.message)) for each in caught] == [
        (AccuracyWarning, True)
    ]
    assert not estimate(model).any() and model.summary.converged
    model.save(str(tmp_path / "model"))
    for each in (model, LinearRegressionModel.load(str(tmp_path / "model"))):
        with pytest.raises(SparkEnetError, match="scale is zero"):
            _ = each.summary.pValues


@pytest.mark.parametrize("reference", [{"x2": "1"}, "most frequent"])
def test_a_reference_level_does_not_change_the_folds(reference):
    x, y = zipf_table(600, [4])
    params = {"kind": SubsampledElasticNetCV, "categoricalCols": ["x2"], "regParams": [0.0], "elasticNetParam": 0.0}
    scanned, in_hand = (huber(x, y, each, referenceLevels=reference, **params) for each in ("by scans", "in hand"))
    assert_close(scanned.summary.tuning.fold_errors, in_hand.summary.tuning.fold_errors, 1e-6)


def test_no_held_out_label_reaches_a_folds_fit(monkeypatch):
    (x, y), folds, fits = with_outliers("gross outliers", 6000), np.arange(6000) % 3, []
    judge = SmoothProblem.judge

    def recorded(held_out, training, minima):
        fits.append(training.in_data_units(minima[0]).coefficients)
        return judge(held_out, training, minima)

    monkeypatch.setattr(SmoothProblem, "judge", recorded)
    params = {"kind": SubsampledElasticNetCV, "regParams": [0.01], "elasticNetParam": 0.5, "numFolds": 3, **SAMPLED}
    for labels in (y, np.where(folds == 0, y + 3 * x[:, 0], y)):
        huber(x, labels, source={"folds": folds}, **params)
    assert_close(fits[3], fits[0], 1e-6)
    assert np.abs(fits[4] - fits[1]).max() > 0.1
