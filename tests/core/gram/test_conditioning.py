"""Tables whose Gram matrix loses the digits that the fit needs."""

import warnings

import numpy as np
import pytest

from spark_enet import AccuracyWarning, ArraySource, Sketch, SubsampledElasticNet, SubsampledElasticNetCV
from tests.support import beta, fit, frame, names


def table(name, rows=60_000):
    """The features, the label, and a well-conditioned basis of the same columns."""
    rng = np.random.default_rng(0)
    if name == "times":
        start, gap = 1e9 + np.floor(rng.uniform(0, 3e7, rows)), rng.integers(1, 10, rows)
        return np.column_stack([start, start + gap]), gap + 0.3 * rng.standard_normal(rows), np.c_[start / 1e7, gap]
    powers, year = np.arange(1, {"cubic": 4, "quartic": 5}[name]), rng.integers(1990, 2025, (rows, 1)).astype(float)
    basis = ((year - 2007) / 17) ** powers
    return year**powers, 10 * basis.sum(axis=1) + 0.3 * rng.standard_normal(rows), basis


def over_least(model, x, y, basis):
    design = np.column_stack([basis, np.ones(len(y))])
    least = np.mean((design @ np.linalg.lstsq(design, y, rcond=None)[0] - y) ** 2)
    return np.mean((model.predict(x) - y) ** 2) / least - 1


each_table = pytest.mark.parametrize("name", ["times", "cubic", "quartic"])


@each_table
@pytest.mark.parametrize(
    "params",
    [{}, {"method": "exact"}, {"refinePasses": 2}, {"regParam": 1e-13, "elasticNetParam": 1.0}, {"sketchSize": 10**5}],
    ids=["default", "exact", "refined", "faint lasso", "whole"],
)
def test_the_fit_is_right_and_raises_no_alarm(name, params):
    x, y, basis = table(name)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = SubsampledElasticNet(**params).fit(ArraySource(x, y, partitions=[20_000] * 3))
    assert over_least(model.toLocal(), x, y, basis) < 1e-5 and model.summary.relativeExcessLoss == 0
    assert any("by QR" in note for note in model.summary.notes) == ("sketchSize" not in params)


@each_table
def test_tuning_and_uncorrected_fits_keep_the_digits_too(name, tmp_path):
    x, y, basis = table(name)
    assert over_least(fit(x, y, kind=SubsampledElasticNetCV).toLocal(), x, y, basis) < 1e-3
    uniform = fit(x, y, method="uniform")
    assert over_least(uniform.toLocal(), x, y, basis) < 10 * 5 / 20_000 and uniform.summary.numScans == 1
    assert over_least(fit(x, y, method="uniform", refinePasses=1).toLocal(), x, y, basis) < 1e-5
    fit(x, y).summary.sketch.save(tmp_path / "s.npz")
    assert over_least(Sketch.load(tmp_path / "s.npz").refit(), x, y, basis) < 10 * 5 / 20_000


def test_standard_errors_are_those_of_the_well_conditioned_table():
    x, y, basis = table("times")
    ours, plain = (fit(each, y, method="exact").summary.coefficientStandardErrors[1] for each in (x, basis))
    assert ours == pytest.approx(plain, rel=1e-6)


def test_on_spark(session, tmp_path):
    x, y, basis = table("times", 30_000)
    model = SubsampledElasticNet(featuresCols=names(x)).fit(frame(session, tmp_path, x, y))
    assert over_least(model.toLocal(), x, y, basis) < 1e-8


@pytest.mark.parametrize("method", ["posp", "exact"])
def test_columns_that_really_are_collinear_cost_no_further_scan(method):
    rng = np.random.default_rng(0)
    x = np.column_stack(
        [np.eye(40)[rng.zipf(1.5, 100_000) % 40], rng.standard_normal((100_000, 2)) @ [[1, 0, 3], [0, 1, 7]]]
    )
    y = x @ rng.standard_normal(43) + rng.standard_normal(100_000)
    with pytest.warns(AccuracyWarning, match="collinear"):
        model = SubsampledElasticNet(method=method).fit(ArraySource(x, y))
    shortest = np.linalg.lstsq((x - x.mean(axis=0)) / x.std(axis=0), y, rcond=1e-10)[0] / x.std(axis=0)
    assert model.summary.numScans == (1 if method == "exact" else 2)
    assert (np.abs(beta(model) - shortest) <= 5 * np.array(model.summary.samplingStandardErrors) + 1e-9).all()
