"""The driver receives no more from a table with more partitions, in any scan and by any route."""

import numpy as np
import pytest
from pyspark.ml.evaluation import BinaryClassificationEvaluator
from scipy.special import expit

from spark_enet import (
    CrossValidator,
    LinearRegression,
    LogisticRegression,
    SubsampledElasticNet,
    SubsampledElasticNetCV,
)
from spark_enet.sources.parquet import scan
from tests.support import assert_close, columns, estimate, names, regression, write_parquet

ROWS = 120_000
X, Y = regression(ROWS, 5)
NUMBERS = {"featuresCols": names(X)}
LEVELS = {"featuresCols": [*names(X), "shop"], "categoricalCols": ["shop"]}
SAMPLED = {"pilotSize": 2000, "sketchSize": 4000}


def by_roc(table, direct):
    estimator = LogisticRegression(**NUMBERS, **SAMPLED, labelCol="hit", directRead=direct)
    grid, evaluator = (
        [{estimator.regParam: each} for each in (0.01, 0.1)],
        BinaryClassificationEvaluator(labelCol="hit"),
    )
    tuner = CrossValidator(estimator=estimator, estimatorParamMaps=grid, evaluator=evaluator, foldCol="fold")
    return tuner.fit(table).bestModel


def fitting(kind, **params):
    return lambda table, direct: kind(**params, directRead=direct).fit(table)


FITS = {
    "a survey and candidates": fitting(SubsampledElasticNet, **LEVELS, **SAMPLED, handleInvalid="impute"),
    "reservoirs": fitting(SubsampledElasticNet, **NUMBERS, **SAMPLED),
    "tuning by ROC": by_roc,
    "covariances": fitting(LinearRegression, **NUMBERS),
    "levels": fitting(LinearRegression, **LEVELS, regParam=0.1),
    "a pilot of rows, and labels": fitting(SubsampledElasticNet, **NUMBERS, **SAMPLED, loss="huber", pilotFrom="rows"),
    "folds and products": fitting(SubsampledElasticNetCV, **NUMBERS, **SAMPLED, refinePasses=1),
    "a table that is fitted whole": fitting(SubsampledElasticNet, **NUMBERS, sketchSize=ROWS),
}


@pytest.fixture
def table_in(request, tmp_path, monkeypatch):
    """The same rows, in files that so many tasks read."""

    def table(route, tasks):
        session = request.getfixturevalue("connect" if route == "connect" else "spark")
        rows, hit = np.arange(ROWS), expit(X[:, 0]) > np.random.default_rng(0).random(ROWS)
        more = {"hit": hit * 1.0, "fold": rows % 3, "shop": np.char.add("shop ", (rows % 23).astype(str))}
        (folder := tmp_path / str(tasks)).mkdir()
        path = write_parquet(folder, columns(X, Y, **more), [ROWS // tasks] * tasks)
        monkeypatch.setattr(scan, "cores", lambda spark: tasks)
        monkeypatch.setattr("spark_enet.sources.parquet.splits.FEWEST_SPLITS", tasks)
        monkeypatch.setattr("spark_enet.sources.parquet.splits.MOST_SPLITS", tasks)
        monkeypatch.setattr(scan, "DRIVER_BYTES", 0)
        session.conf.set("spark.sql.files.openCostInBytes", 1 << 30)  # a partition for each file
        request.addfinalizer(lambda: session.conf.unset("spark.sql.files.openCostInBytes"))
        return session.read.parquet(path)

    return table


def assert_no_growth(table_in, name, route, tasks):
    models = []
    for count in (4, tasks):
        models.append(model := FITS[name](table_in(route, count), route == "direct"))
        assert model.summary.numInstances == ROWS
        assert model.summary.reader == ("direct" if route == "direct" else "spark")
    few, many = models
    assert many.summary.driverBytes <= 1.25 * few.summary.driverBytes
    assert_close(estimate(many), estimate(few), 1e-9 if many.summary.exact else 0.05)


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("route", ["direct", "spark", "connect"])
@pytest.mark.parametrize("name", FITS)
def test_40_tasks_send_no_more_than_4(table_in, name, route):
    assert_no_growth(table_in, name, route, 40)


@pytest.mark.slow
def test_stored_sums_merge_on_the_executors(table_in, tmp_path, monkeypatch):
    """There are sums for each group of files, so the files stay the same."""
    table = table_in("direct", 200)
    many = LinearRegression(**NUMBERS, statisticsPath=str(tmp_path / "many")).fit(table)
    monkeypatch.setattr(scan, "cores", lambda spark: 4)
    few = LinearRegression(**NUMBERS, statisticsPath=str(tmp_path / "few")).fit(table)
    assert_close(estimate(many), estimate(few), 1e-9)
    assert 0 < many.summary.driverBytes <= 1.25 * few.summary.driverBytes


@pytest.mark.slow
def test_a_remembered_split_takes_a_few_bytes_a_partition(table_in):
    splits = [table_in("direct", count).randomSplit([0.8, 0.2], 1)[0] for count in (4, 100)]
    few, many = (LinearRegression(**NUMBERS).fit(rows).summary for rows in splits)
    assert many.reader == "direct" and many.numInstances == splits[1].count()
    assert many.driverBytes <= few.driverBytes + 200 * 100


@pytest.mark.slow
@pytest.mark.parametrize("route", ["direct", "spark"])
@pytest.mark.parametrize("name", ["a survey and candidates", "covariances"])
def test_merged_sums_repeat_exactly(table_in, name, route):
    table = table_in(route, 40)
    first, second = (estimate(FITS[name](table, route == "direct")).tolist() for _ in range(2))
    assert first == second


@pytest.mark.deploy
@pytest.mark.parametrize("route", ["direct", "spark", "connect"])
def test_2000_tasks_send_no_more_than_4(table_in, route):
    assert_no_growth(table_in, "a survey and candidates", route, 2000)
