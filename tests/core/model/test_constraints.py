"""Penalty factors and bounds."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import lsq_linear

from spark_enet import InputError, SubsampledElasticNet, SubsampledElasticNetCV, SubsampledElasticNetModel
from spark_enet.cli.main import main
from spark_enet.core.gram import forms
from spark_enet.core.solvers import solve
from tests.support import assert_close, beta, columns, estimate, fit, regression, write_parquet, zipf_table

X, Y = regression(30_000)
LOWER, UPPER = np.array([-np.inf, -0.05, 0.1, 0, -np.inf, -1]), np.array([1.5, np.inf, 1, 5, 0, 1])
BOUNDS = {"lowerBoundsOnCoefficients": LOWER, "upperBoundsOnCoefficients": UPPER}
FACTORS = np.array([0, 1, 2, 0.5, 30, 1])


def test_bounds_agree_with_scipy():
    best = lsq_linear(
        np.column_stack([X, np.ones(len(Y))]), Y, (np.append(LOWER, -np.inf), np.append(UPPER, np.inf)), "bvls"
    )
    model = fit(X, Y, method="exact", **BOUNDS)
    assert_close(estimate(model), best.x, 1e-9)
    held = best.active_mask[:-1] != 0
    assert held.sum() >= 2 and (beta(model)[held] == np.where(best.active_mask[:-1] < 0, LOWER, UPPER)[held]).all()
    free = np.column_stack([X[:, ~held], np.ones(len(Y))])
    errors = np.sqrt(2 * best.cost / (len(Y) - 7) * np.linalg.inv(free.T @ free).diagonal())
    found = np.array(model.summary.coefficientStandardErrors)
    assert np.isnan(found[:-1][held]).all() and found[np.append(~held, True)] == pytest.approx(errors, rel=1e-6)


@pytest.mark.parametrize("mix", [0, 0.5, 1])
def test_factors_and_bounds_agree_with_glum(mix):
    glum = pytest.importorskip("glum")
    options = {
        "alpha": 0.1,
        "l1_ratio": mix,
        "P1": FACTORS,
        "P2": FACTORS,
        "lower_bounds": LOWER,
        "upper_bounds": UPPER,
    }
    peer = glum.GeneralizedLinearRegressor(family="normal", gradient_tol=1e-12, solver="irls-cd", **options).fit(X, Y)
    params = {"regParam": 0.1, "elasticNetParam": mix, "convention": "sklearn", "standardization": False}
    model = fit(X, Y, method="exact", penaltyFactors=FACTORS, **params, **BOUNDS)
    assert_close(estimate(model), np.append(peer.coef_, peer.intercept_), 1e-6)


@given(
    seed=st.integers(0, 9999),
    reg=st.sampled_from([0, 0.02, 0.5]),
    mix=st.sampled_from([0, 0.4, 1]),
    by_gradients=st.booleans(),
)
def test_the_optimality_conditions_hold(monkeypatch, seed, reg, mix, by_gradients):
    rng = np.random.default_rng(seed)
    x, y = regression(400, 40, seed)
    x *= rng.random(x.shape) < 0.05
    factors = rng.choice([0, 0.5, 1, 4], 40)
    lower = rng.choice([-np.inf, -0.1, 0, 0.05], 40)
    upper = np.maximum(rng.choice([np.inf, 0.2, 0, -0.03], 40), lower)
    for module in (forms, solve):
        monkeypatch.setattr(module, "DENSE_FEATURES", 0 if by_gradients else 10_000)
    given = {"penaltyFactors": factors, "lowerBoundsOnCoefficients": lower, "upperBoundsOnCoefficients": upper}
    model = fit(sparse.csr_matrix(x), y, method="exact", regParam=reg, elasticNetParam=mix, **given)
    found, sd = beta(model), x.std(axis=0)
    gradient = -x.T @ (y - x @ found - model.intercept) / 400 / sd + reg * (1 - mix) / y.std() * factors * found * sd
    up, down = (gradient + reg * mix * factors * np.where(found, np.sign(found), side) for side in (1, -1))
    assert (lower <= found).all() and (found <= upper).all() and model.summary.converged
    assert (up[found < upper] > -1e-7).all() and (down[found > lower] < 1e-7).all()
    assert (model.summary.dualityGap or 0) < 1e-7


@pytest.mark.parametrize("correction", [True, False])
def test_sampled_fits_their_error_bars_and_the_certificate(correction):
    params = {"regParam": 0.05, "elasticNetParam": 1.0, "penaltyFactors": FACTORS + 0.1, **BOUNDS}
    full, sizes = fit(X, Y, method="exact", **params), {"pilotSize": 1000, "sketchSize": 2000, "correction": correction}
    held, covered = (beta(full) == LOWER) | (beta(full) == UPPER), []
    for seed in range(40):
        model = fit(X, Y, seed=seed, **sizes, **params)
        assert (beta(model)[:2] == beta(full)[:2]).all()
        covered += [
            *(np.abs(beta(model) - beta(full)) <= 1.96 * np.array(model.summary.samplingStandardErrors))[
                ~held & (beta(full) != 0)
            ]
        ]
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / len(covered))
    once, refined = (fit(X, Y, refinePasses=passes, **sizes, **params).summary for passes in (1, 8))
    assert 0 <= once.objective - full.summary.objective <= once.dualityGap + 1e-14 and refined.dualityGap < 1e-5


def test_a_columns_value_covers_its_levels_and_a_level_can_have_its_own():
    x, y = zipf_table(3000, [8])
    params = {"categoricalCols": ["x2"], "regParam": 50.0, "elasticNetParam": 1.0}
    for method in ("exact", "posp"):
        model = fit(
            x, y, method=method, penaltyFactors={"x2=3": 1, "X2": 0}, upperBoundsOnCoefficients={"x2=1": -9}, **params
        )
        assert (beta(model) != 0).tolist() == [False] * 2 + [True] * 3 + [False] + [True] * 4 and beta(model)[3] == -9
    assert np.count_nonzero(beta(fit(x, y, penaltyFactors=[0, 1, 1], **params))) == 1
    with pytest.raises(InputError, match=r"'x2=33', which is no column or feature. Did you mean 'x2=3'"):
        fit(x, y, method="exact", penaltyFactors={"x2=33": 1}, **params)


def test_the_automatic_path_allows_for_them():
    """It starts where the first penalised coefficient would move, given those that are free or at a bound."""
    params = {
        "penaltyFactors": [0, 1, 1, 4, 1, 1],
        "lowerBoundsOnCoefficients": 0,
        "elasticNetParam": 1.0,
        "method": "exact",
    }
    tuning = fit(X, Y, kind=SubsampledElasticNetCV, pathLength=3, pathRatio=0.98, **params).summary.tuning
    assert [np.count_nonzero(each) for each in tuning.coefficients] == [1, 2, 2]


@pytest.mark.parametrize("rows", [200, len(Y)])
@pytest.mark.parametrize(
    "params",
    [{"method": "exact"}, {}, {"loss": "huber"}, {"kind": SubsampledElasticNetCV, "regParams": [0.0]}],
    ids=["exact", "default", "huber", "tuned"],
)
def test_a_constant_column_keeps_to_its_bounds(rows, params):
    x, y = X[:rows], Y[:rows]
    model = fit(np.column_stack([x, np.full(rows, 2.0)]), y, lowerBoundsOnCoefficients={"x6": 1}, **params)
    plain = fit(x, y, **params)
    assert beta(model)[6] == 1 and model.intercept == pytest.approx(
        plain.intercept - 2, rel=1e-6 if plain.summary.exact else 1e-2
    )


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"penaltyFactors": [1, 2, 3]}, "3 values for 2 columns"),
        ({"penaltyFactors": {"hieght": 1}}, "Did you mean 'height'"),
        ({"penaltyFactors": [1, -1]}, "at least 0"),
        ({"lowerBoundsOnCoefficients": float("nan")}, "a finite number"),
        ({"lowerBoundsOnCoefficients": 1, "upperBoundsOnCoefficients": [2, 0]}, "bounds of 'name' are crossed"),
        (
            {"lowerBoundsOnCoefficients": {"name=a": 1}, "upperBoundsOnCoefficients": 0},
            "bounds of 'name=a' are crossed",
        ),
        ({"lowerBoundsOnCoefficients": 0, "exactL1": False}, "Bounds need exactL1"),
    ],
)
def test_mistakes_are_refused_before_any_scan(spark, params, message):
    table = (
        spark.range(9).where("raise_error('scanned') IS NULL").selectExpr("id AS height", "'a' AS name", "id AS label")
    )
    with pytest.raises(InputError, match=message):
        SubsampledElasticNet(featuresCols=["height", "name"], categoricalCols=["name"], **params).fit(table)


def test_on_the_command_line_and_in_the_saved_model(spark, tmp_path, capsys):
    (tmp_path / "job.toml").write_text("[upper-bounds-on-coefficients]\nx0 = 1.5\nx1 = inf")
    flags = ["--loss", "huber", "--epsilon", "2", "--reg-param", "0.1", "--penalty-factors", "x0=0,x4=30"]
    flags += [
        "--lower-bounds-on-coefficients=-inf,-0.05,0.1,0,-inf,-1",
        "--config",
        str(tmp_path / "job.toml"),
        "--json",
    ]
    path = write_parquet(tmp_path / "t", columns(X[:900], Y[:900]))
    assert main(["fit", path, "--label", "label", "--output", str(tmp_path / "model"), *flags]) == 0
    printed, model = json.loads(capsys.readouterr().out), SubsampledElasticNetModel.load(str(tmp_path / "model"))
    assert beta(model)[:2].tolist() == [1.5, -0.05] and model.getPenaltyFactors() == {"x0": 0, "x4": 30}
    given = {"penaltyFactors": [0, 1, 1, 1, 30, 1], "lowerBoundsOnCoefficients": model.getLowerBoundsOnCoefficients()}
    again = fit(X[:900], Y[:900], loss="huber", epsilon=2, regParam=0.1, upperBoundsOnCoefficients={"x0": 1.5}, **given)
    assert_close(estimate(model), estimate(again), 1e-6)
    assert printed["scale"] == pytest.approx(again.scale, rel=1e-6)
