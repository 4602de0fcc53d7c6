"""method="auto" keeps a Gram matrix from float32 only if the fit is then what it promises."""

import numpy as np
import pytest

from spark_enet import LinearRegression
from spark_enet.core.gram import forms
from tests.support import beta, fit

ROWS, WIDTH = 20_000, 200


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(forms, "FLOAT32_PRODUCTS", 0)


def table(kind):
    rng = np.random.default_rng(len(kind))
    x, noise = rng.standard_normal((ROWS, WIDTH)), 1.0
    if kind == "far from zero":
        x = x * rng.lognormal(0, 4, WIDTH) + 1e6
    elif kind == "scaled flags":
        x = (x > 1) * rng.lognormal(0, 1, WIDTH)
    elif kind == "outliers":
        x = rng.standard_t(1.5, x.shape)
    elif kind == "correlated":
        x = x + 2 * rng.standard_normal((ROWS, 1))
    elif kind == "twins":
        x[:, 1] = x[:, 0] + 1e-4 * x[:, 1]
    elif kind == "no noise":
        noise = 1e-6
    elif kind == "beyond float32":
        x[:, 0] *= 1e25
    elif kind == "below float32":
        x[:, 0] *= 1e-25
    effects = rng.standard_normal(WIDTH) / x.std(axis=0) / np.sqrt(WIDTH)
    return x, x @ effects + noise * rng.standard_normal(ROWS)


def in_standard_errors(x, y, model):
    """The largest distance from numpy's least squares."""
    sd = x.std(axis=0)
    z, centred = (x - x.mean(axis=0)) / sd, y - y.mean()
    theta = np.linalg.lstsq(z, centred, rcond=None)[0]
    errors = np.sqrt(np.diag(np.linalg.inv(z.T @ z))) * np.std(centred - z @ theta)
    return np.abs((beta(model) * sd - theta) / errors).max()


@pytest.mark.parametrize("kind", ["normal", "far from zero", "scaled flags", "outliers", "correlated"])
def test_one_scan_is_within_a_tenth_of_a_standard_error(kind):
    x, y = table(kind)
    model = fit(x, y, kind=LinearRegression)
    assert model.summary.numScans == 1 and "multiplied in float32" in model.summary.notes[0]
    assert in_standard_errors(x, y, model) < 0.1


@pytest.mark.parametrize("kind", ["twins", "no noise", "beyond float32", "below float32"])
def test_where_float32_would_not_do_the_table_is_scanned_again(kind):
    x, y = table(kind)
    model = fit(x, y, kind=LinearRegression)
    assert model.summary.numScans == 2 and "too coarse" in model.summary.notes[0]
    assert in_standard_errors(x, y, model) < 0.1


def test_exact_keeps_its_digits():
    x, y = table("normal")
    assert in_standard_errors(x, y, fit(x, y, method="exact")) < 1e-9
