"""Every default fit of a hard table is the optimum that a plain Newton's method finds, or as close as it says."""

import os
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from jobs.calibration.skewed import Design, design
from jobs.paper import data
from spark_enet import AccuracyWarning, GeneralizedLinearRegression, LinearRegression, LogisticRegression
from tests.plain_newton import POWERS, Objective
from tests.support import beta, weighted_sd

FAMILIES = ["binomial", "poisson", "gamma", "tweedie", "log-gaussian", "huber", "gaussian"]
# For each way to fit, its rows and its params. A drop-in fits a table of up to 100,000 rows on the driver, unless the
# sketch's size is given.
WAYS = {
    "in hand": (3000, {}),
    "by scans": (2000, {"method": "exact"}),
    "from small samples": (20_000, {"pilotSize": 2000, "sketchSize": 2000}),
    "from default samples": (105_000, {}),
}
# As in SPARK_ENET_SEEDS=1000:3000, to try fresh designs.
SEEDS = range(*map(int, os.environ.get("SPARK_ENET_SEEDS", "0:280").split(":")))
# A plateau and a poor minimum of the Gaussian log link; a rare level under the Huber loss; and a row far on the wrong
# side that was not drawn.
ONCE_MISSED = [1523, 41374, 21278, 30583]


def drop_in(table, params):
    """Spark's class for this model, if it has one."""
    family, is_lasso, is_bounded = table.family, "elasticNetParam" in params, "lowerBoundsOnCoefficients" in params
    if family == "binomial" and is_lasso and not is_bounded and not table.offsets.any():
        return LogisticRegression(**params)
    if family in ("gaussian", "huber") or is_lasso or is_bounded:
        return LinearRegression(**table.params, **params)
    link = {"family": "tweedie", "variancePower": POWERS[family], "linkPower": 0} if family in POWERS else {}
    return GeneralizedLinearRegression(**{"family": family, **link}, **params)


def standard_errors_off(table, model, params):
    """Where there is an intercept, the features are counted from their medians."""
    has_intercept, w = params.get("fitIntercept", True), table.weights
    x = table.x.toarray() if sparse.issparse(table.x) else table.x
    middle = np.median(x, axis=0) * has_intercept
    found = np.append(beta(model), model.intercept + middle @ beta(model))
    free, none = np.full(x.shape[1], np.inf), np.zeros(len(found))
    lower = np.append(params.get("lowerBoundsOnCoefficients", -free), -np.inf)
    upper = np.append(params.get("upperBoundsOnCoefficients", free), np.inf)
    columns = np.column_stack([x - middle, np.full(len(x), float(has_intercept))])
    objective = Objective(table.family, columns, table.y, w, table.offsets, none, none, lower, upper)
    if table.family == "huber":
        objective.scale = model.scale
    if "elasticNetParam" in params:
        bessel = 1 if table.family == "gaussian" else (1 - w @ w / w.sum() ** 2) ** -0.5
        objective.l1 = params["regParam"] * w.sum() * bessel * np.append(weighted_sd(x, w), 0)
    elif "regParam" in params:  # Spark's ridge, which grows with the rows' working weights at the solution
        with np.errstate(all="ignore"):
            objective.l2 = params["regParam"] * (w @ objective.terms(found)[3]) * np.append(np.ones(x.shape[1]), 0)
    return objective.standard_errors_off(found)


def assert_is_the_optimum(table, **params):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "Some rows are separated|The features are|The model fits", AccuracyWarning)
        model = drop_in(table, params).fit(table.source)
    assert model.summary.converged and standard_errors_off(table, model, params) < 0.1
    return model


def random_params(family, width, rng):
    params, strength = {"fitIntercept": rng.random() < 0.9}, 10 ** rng.uniform(-5, -2)
    if family != "log-gaussian" and rng.random() < 0.25:
        side = rng.integers(3, size=width)
        params["lowerBoundsOnCoefficients"] = np.where(side == 0, 0, -np.inf)
        params["upperBoundsOnCoefficients"] = np.where(side == 1, 0, np.inf)
    if family != "log-gaussian" and rng.random() < 0.3:
        params |= {"regParam": strength, "elasticNetParam": 1.0}
    elif family not in ("gaussian", "huber") and len(params) == 1 and rng.random() < 0.3:
        params["regParam"] = strength
    return params


@pytest.mark.sweep(quick=56)
@pytest.mark.parametrize("seed", [*SEEDS, *ONCE_MISSED])
def test_a_drop_in_reaches_the_optimum_of_a_skewed_design(seed):
    family, (rows, sizes) = FAMILIES[seed % 7], list(WAYS.values())[seed % 4]
    table, rng = design("gamma" if family == "log-gaussian" else family, rows, seed), np.random.default_rng(seed)
    if table.y.min() == table.y.max():
        pytest.skip("the labels are all alike")
    x = np.column_stack([table.x, table.x[:, 0]]) if rng.random() < 0.1 else table.x
    table = replace(table, family=family, x=sparse.csr_matrix(x) if rng.random() < 0.2 else x)
    assert_is_the_optimum(table, **random_params(family, x.shape[1], rng), **sizes)


# Real tables, with their raw columns


def raw_designs(frame, most_labels=6):
    """Each of its first columns of numbers as the label of every family that takes it, and the others as features."""
    numbers = frame.select_dtypes("number").astype(float).dropna(axis=1, thresh=len(frame) // 2).dropna()
    numbers = numbers.loc[:, numbers.nunique() > 1]
    for label in numbers.columns[:most_labels] if len(numbers) > numbers.shape[1] + 2 else ():
        x, y, ones = numbers.drop(columns=label).to_numpy(), numbers[label].to_numpy(), np.ones(len(numbers))
        labels = {"binomial": (y > y.mean()).astype(float)}
        if y.min() >= 0:
            labels |= dict.fromkeys(["poisson", "tweedie", *["gamma"] * int(y.min() > 0)], y)
        yield from (Design(family, x, each, ones, 0 * ones) for family, each in labels.items())


STATSMODELS = [
    "randhie", "fair", "star98", "anes96", "cancer", "ccard", "committee", "copper", "cpunish", "danish_data", "elnino",
    "engel", "grunfeld", "heart", "interest_inflation", "macrodata", "modechoice", "nile", "scotland", "spector",
    "stackloss", "statecrime", "strikes", "sunspots",
]  # fmt: skip


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("name", STATSMODELS)
def test_the_tables_that_statsmodels_ships(name):
    frame = getattr(pytest.importorskip("statsmodels.datasets"), name).load_pandas().data
    fits = [assert_is_the_optimum(table) for table in raw_designs(frame)]
    assert fits


@pytest.mark.slow
@pytest.mark.parametrize("name", ["adult.csv.gz", "california_housing.csv", "diabetes.tsv", "freMTPL2freq.parquet"])
def test_the_public_tables(data_file, name):
    file = data_file(name)
    frame = (
        pd.read_parquet(file) if file.suffix == ".parquet" else pd.read_csv(file, sep="\t" if "tsv" in name else ",")
    )
    for table in raw_designs(frame[:150_000]):
        assert_is_the_optimum(table, sketchSize=5000)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson", "tweedie"])
def test_the_raw_counts_of_blog_feedback(data_file, family):
    """Some columns are sums of others but for the file's rounding, which the least of ridges keeps out of the fit."""
    data_file("BlogFeedback.zip")
    blog = data.blog_feedback()
    y, ones = np.sign(blog.y) if family == "binomial" else blog.y, np.ones(len(blog.y))
    assert_is_the_optimum(Design(family, blog.x[:, :62], y, ones, 0 * ones), regParam=1e-7, sketchSize=20_000)
