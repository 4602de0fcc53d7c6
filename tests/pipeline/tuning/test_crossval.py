import warnings

import numpy as np
import pytest

from spark_enet import ArraySource, InputError, SubsampledElasticNet, SubsampledElasticNetCV
from spark_enet.core.problems.problem import Problem
from tests.support import assert_close, beta, estimate, fit, reference, regression

X, Y = regression(6000, 12, noise=6)
FOLDS = np.arange(6000) % 3
GRID = {"regParams": [3.0, 0.3, 0.03], "elasticNetParams": [0.5, 1.0], "numFolds": 3}
SAMPLED = {"pilotSize": 1000, "sketchSize": 1500}


def tune(x=X, y=Y, w=None, folds=FOLDS, **params):
    return fit(x, y, w, kind=SubsampledElasticNetCV, source={"folds": folds}, **params)


def fold_errors(reg, mix):
    fits = [reference(X[fold != FOLDS], Y[fold != FOLDS], reg, mix) for fold in range(3)]
    return [np.mean((X @ found[:-1] + found[-1] - Y)[fold == FOLDS] ** 2) for fold, found in enumerate(fits)]


@pytest.mark.parametrize(("params", "scans", "rel"), [({"method": "exact"}, 1, 1e-9), (SAMPLED, 2, 2e-3)])
def test_the_curve_is_that_of_refitting_each_fold(params, scans, rel):
    model = tune(**GRID, **params)
    tuning = model.summary.tuning
    expected = np.array([fold_errors(*pair) for pair in zip(tuning.reg_params, tuning.elastic_net_params, strict=True)])
    np.testing.assert_allclose(tuning.fold_errors, expected, rtol=rel)
    np.testing.assert_allclose(tuning.mean_squared_errors, expected.mean(axis=1), rtol=rel)
    assert model.summary.numScans == scans
    assert model.getRegParam() == tuning.reg_params[np.argmin(tuning.mean_squared_errors)]
    assert_close(estimate(model), reference(X, Y, model.getRegParam(), model.getElasticNetParam()), 10 * rel)
    assert_close(tuning.coefficients[1], reference(X, Y, 0.3, 0.5)[:-1], 10 * rel)


@pytest.mark.parametrize("params", [{"method": "exact"}, SAMPLED])
def test_the_automatic_path_starts_where_every_coefficient_is_zero(params):
    model = tune(elasticNetParam=0.5, numFolds=3, pathLength=40, **params)
    tuning = model.summary.tuning
    top = np.abs(np.corrcoef(X.T, Y)[-1, :-1]).max() * Y.std() / 0.5
    assert len(tuning.reg_params) == 40 and tuning.reg_params[0] == pytest.approx(top)
    assert not any(tuning.coefficients[0]) and any(tuning.coefficients[1]) and model.summary.numScans <= 2


def test_the_one_standard_error_rule():
    best, sparse = (tune(method="exact", elasticNetParam=1.0, numFolds=3, selectionRule=r) for r in ("min", "1se"))
    tuning = best.summary.tuning
    errors = np.array(tuning.fold_errors)
    limit = errors[tuning.chosen].mean() + errors[tuning.chosen].std(ddof=1) / np.sqrt(3)
    assert sparse.getRegParam() == max(np.array(tuning.reg_params)[errors.mean(axis=1) <= limit]) > best.getRegParam()


@pytest.mark.parametrize("correction", [True, False])
def test_held_out_labels_do_not_reach_a_folds_fit(monkeypatch, correction):
    paths, original = [], Problem.path

    def recorded(self, *arguments):
        minima = original(self, *arguments)
        paths.append([self.in_data_units(minimum).coefficients for minimum in minima])
        return minima

    monkeypatch.setattr(Problem, "path", recorded)
    tune(correction=correction, **GRID, **SAMPLED)
    before = paths[-5:]  # after the pilot's fits come the three folds', the path and the choice
    paths.clear()
    tune(y=np.where(FOLDS == 0, 100 * X[:, 2], Y), correction=correction, **GRID, **SAMPLED)
    assert_close(paths[-5], before[0], 1e-9)
    assert np.abs(np.subtract(paths[-4], before[1])).max() > 1


def test_hashed_folds_ignore_layout_and_are_balanced():
    order = np.random.default_rng(0).permutation(6000)
    labels = [f"x{j}" for j in range(12)]
    one = tune(folds=None, method="exact", **GRID)
    source = {"names": labels[::-1], "partitions": [10, 0, 5990]}
    other = fit(X[order, ::-1], Y[order], kind=SubsampledElasticNetCV, source=source, method="exact", **GRID)
    np.testing.assert_allclose(other.summary.tuning.fold_errors, one.summary.tuning.fold_errors, rtol=1e-9)
    assert one.summary.warnings == []


def test_one_fold_and_too_many_fail():
    with pytest.raises(InputError, match="one fold"):
        tune(folds=np.zeros(6000))
    with pytest.raises(InputError, match=r"holds 2\. With numFolds=2"):
        tune(numFolds=2)


def test_fit_multiple_shares_scans_and_stays_close():
    estimator = SubsampledElasticNet(elasticNetParam=0.5, refinePasses=6, **SAMPLED)
    maps = [{estimator.regParam: reg} for reg in (0.01, 1.0, 0.1)] + [{estimator.method: "exact"}]
    *models, exact = estimator.fit(ArraySource(X, Y), maps)
    for model in models:
        assert_close(estimate(model), reference(X, Y, model.getRegParam(), 0.5), 1e-4)
        assert model.summary.stageSeconds == models[0].summary.stageSeconds and model.summary.numScans <= 8
    assert [model.getRegParam() for model in models] == [0.01, 1.0, 0.1] and exact.summary.exact
    assert beta(exact).all()


def training_error(model, x, y):
    return np.mean((model.toLocal().predict(x) - y) ** 2)


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("method", ["posp", "exact"])
@pytest.mark.parametrize(("rest", "scale"), [(0, 1), (1e6 + 0.1, 1), (0.3, 1e-12)], ids=["ones", "offset", "tiny"])
def test_a_column_that_is_constant_in_the_training_folds_is_no_feature(method, rest, scale):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x = np.column_stack([rng.standard_normal((50_000, 5)), np.zeros((50_000, 20))])
        x[rng.choice(50_000 if seed % 2 else 100, 20, replace=False), range(5, 25)] = 1
        y = x[:, :5].sum(axis=1) + rng.standard_normal(50_000)
        x[:, 5:] = (x[:, 5:] + rest) * scale
        model = tune(x, y, folds=None, method=method, seed=seed, pathLength=10)
        assert training_error(model, x, y) < 1.03 and max(model.summary.tuning.mean_squared_errors) < 6.5


@pytest.mark.parametrize("seed", range(4))
def test_a_total_row_still_gives_a_model(seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.lognormal(5, 1, (200, 4)), np.zeros(200)])
    y = x[:, :4].sum(axis=1) + 30 * rng.standard_normal(200)
    x, y = np.vstack([x, [*x.sum(axis=0)[:4], 1]]), np.append(y, y.sum())  # the last column is its name, one-hot
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        model = tune(x, y, folds=None, seed=seed)
    assert training_error(model, x[:200], y[:200]) < 0.1 * y[:200].var()


@pytest.mark.parametrize("method", ["posp", "exact"])
@pytest.mark.parametrize("name", ["scales", "far scales", "ridge"])
def test_an_automatic_path_goes_on_until_the_curve_is_flat(name, method):
    z = np.random.default_rng(0).standard_normal((40_000, 3))
    x, params = {
        "scales": (z[:, :2] * [1e6, 1], {"standardization": False}),
        "far scales": (z[:, :2] * [1e12, 1], {"standardization": False, "elasticNetParam": 1.0}),
        "ridge": (np.c_[z[:, 0], z[:, 0] + 0.01 * z[:, 1]], {"elasticNetParam": 0.0}),
    }[name]
    y = z[:, 0] + z[:, 1] + 0.1 * z[:, 2]
    model = tune(x, y, folds=None, method=method, **params)
    assert training_error(model, x, y) < 1.001 * np.var(0.1 * z[:, 2])
    assert not any("edge" in note for note in model.summary.notes)


@pytest.mark.parametrize(
    ("params", "word"),
    [
        ({"regParams": [3.0, 1.0]}, "weakest"),
        ({"pathRatio": 0.5}, "weakest"),
        ({"regParams": [1e-5, 1e-4], "elasticNetParam": 1.0}, "strongest"),
        ({"regParams": [3.0, 0.03, 0.0], "elasticNetParam": 1.0}, None),
        ({"regParam": 1.0}, None),
    ],
)
def test_a_given_grid_whose_edge_wins_gets_a_note(params, word):
    notes = [note for note in tune(method="exact", **params).summary.notes if "edge" in note]
    assert [word in note for note in notes] == [True] * bool(word)
