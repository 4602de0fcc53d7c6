"""A fit computes a DataFrame as Spark's own actions do, and leaves it as they would."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from chispa import assert_df_equality
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder
from pyspark.sql import Window
from pyspark.sql import functions as F

from spark_enet import LinearRegression, SubsampledElasticNet
from tests.support import assert_close, estimate, write_parquet

ROWS = 3000
COLUMNS = {"featuresCols": ["x", "day"]}
SAMPLED = {"pilotSize": 200, "sketchSize": 300}
LEGACY_DATES = {"spark.sql.legacy.timeParserPolicy": "LEGACY"}
ESTIMATORS = {
    "exact": lambda: LinearRegression(**COLUMNS),
    "sampled": lambda: SubsampledElasticNet(**COLUMNS, **SAMPLED),
}


@contextmanager
def settings(spark, given):
    for key, value in given.items():
        spark.conf.set(key, value)
    try:
        yield
    finally:
        for key in given:
            spark.conf.unset(key)


def in_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def least_squares(frame):
    """Of the rows that Spark's own action gives."""
    rows = np.array(frame.select("x", "day", "label").collect(), dtype=float)
    return np.linalg.lstsq(np.column_stack([rows[:, :2], np.ones(len(rows))]), rows[:, 2], rcond=None)[0]


@pytest.fixture
def dated(tmp_path):
    """Gives a CSV's rows, whose dates only the legacy parser reads. The label is x + day / 2."""
    x, days = np.random.default_rng(0).standard_normal(ROWS), 1 + np.arange(ROWS) % 28
    (tmp_path / "t.csv").write_text(
        "".join(f"1/{day}/2020,{a},{a + day / 2}\n" for a, day in zip(x, days, strict=True))
    )

    def read(spark):
        table = spark.read.csv(str(tmp_path / "t.csv"), "date date, x double, label double", dateFormat="MM/dd/yyyy")
        return table.withColumn("day", F.dayofmonth("date")).fillna(0)

    return read


PLANS = {
    "shuffle": lambda frame: frame.dropDuplicates(),
    "window": lambda frame: frame.withColumn("day", F.max("day").over(Window.partitionBy("x"))),
    "broadcast": lambda frame: frame.drop("day").join(F.broadcast(frame.select("x", "day")), "x"),
}


@pytest.mark.parametrize(
    ("plan", "method", "adaptive"),
    [
        ("shuffle", "exact", True),
        ("shuffle", "sampled", False),
        ("window", "sampled", True),
        ("broadcast", "sampled", True),
        ("broadcast", "exact", False),
    ],
)
def test_the_sessions_settings_hold_below_an_exchange_and_in_a_new_thread(spark, dated, plan, method, adaptive):
    with settings(spark, {**LEGACY_DATES, "spark.sql.adaptive.enabled": adaptive}):
        frame = PLANS[plan](dated(spark))
        model = in_thread(lambda: ESTIMATORS[method]().fit(frame))
    np.testing.assert_allclose(estimate(model), [1, 0.5, 0], atol=1e-9)


@pytest.mark.parametrize("method", ESTIMATORS)
def test_a_cache_that_the_fit_fills_holds_sparks_rows(session, dated, method):
    with settings(session, LEGACY_DATES):
        frame = dated(session).dropDuplicates().cache()
        model, cached = ESTIMATORS[method]().fit(frame), frame.collect()
        frame.unpersist(blocking=True)
        assert sorted(cached) == sorted(dated(session).collect())
    assert {row.day for row in cached} == {*range(1, 29)}
    np.testing.assert_allclose(estimate(model), [1, 0.5, 0], atol=1e-9)


class LargestResidual(RegressionEvaluator):
    """Spark 3.5's own evaluator reads an RDD, and loses the session's settings whatever made the predictions."""

    def _evaluate(self, dataset):
        return dataset.selectExpr("max(abs(prediction - label))").first()[0]


def test_the_settings_hold_in_sparks_cross_validator(spark, dated):
    estimator = LinearRegression(**COLUMNS)
    evaluator = LargestResidual() if spark.version < "4" else RegressionEvaluator()
    grid = ParamGridBuilder().addGrid(estimator.regParam, [0.0, 1.0]).build()
    tuner = CrossValidator(estimator=estimator, estimatorParamMaps=grid, evaluator=evaluator, numFolds=2, parallelism=2)
    with settings(spark, LEGACY_DATES):
        tuned = tuner.fit(dated(spark).dropDuplicates())
    assert tuned.avgMetrics[0] < 1e-9
    np.testing.assert_allclose(estimate(tuned.bestModel), [1, 0.5, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("given", "day"),
    [
        ({"spark.sql.session.timeZone": "Asia/Tokyo"}, "hour(timestamp_seconds(id * 600))"),
        ({"spark.sql.mapKeyDedupPolicy": "LAST_WIN"}, "map(id % 2, id % 5, 0, id % 7)[0]"),
        ({"spark.sql.ansi.enabled": "false"}, "coalesce(100 / (id % 9), 0)"),
        ({"spark.sql.execution.arrow.useLargeVarTypes": "true"}, "id % 7"),
        ({"spark.sql.codegen.wholeStage": "false", "spark.sql.caseSensitive": "true"}, "id % 7"),
    ],
    ids=lambda each: next(iter(each)).rpartition(".")[2] if isinstance(each, dict) else "",
)
def test_a_session_that_is_not_the_active_one_keeps_its_own_settings(spark, given, day):
    other = spark.newSession()
    with settings(other, given):
        table = other.range(0, ROWS, 1, 3).selectExpr("sin(id) AS x", f"{day} AS day", "id % 24 + cos(id) AS label")
        frame = table.dropDuplicates()
        assert_close(estimate(LinearRegression(**COLUMNS).fit(frame)), least_squares(frame), 1e-9)


def test_the_direct_reader_chooses_partitions_under_the_sessions_settings(spark, tmp_path):
    rng = np.random.default_rng(0)
    for month in ("1.5.2020", "2.5.2020"):
        write_parquet(tmp_path / f"month={month}", dict(zip(["x", "day", "label"], rng.random((3, 50)), strict=True)))
    other = spark.newSession()
    with settings(other, LEGACY_DATES):
        frame = other.read.parquet(str(tmp_path)).where("unix_timestamp(month, 'MM.dd.yyyy') < 1580000000")
        model = in_thread(lambda: LinearRegression(**COLUMNS).fit(frame))
        assert (model.summary.reader, model.summary.numInstances) == ("direct", 50)
        assert_close(estimate(model), least_squares(frame), 1e-9)


def test_a_partition_is_computed_under_its_own_number(session):
    def numbered(batches):
        from pyspark import TaskContext

        for batch in batches:
            yield batch.assign(day=TaskContext.get().partitionId())

    def table():
        rows = session.range(0, ROWS, 1, 12).selectExpr("id", "sin(id) AS x", "sin(id) + int(id / 250) AS label")
        return rows.mapInPandas(numbered, "id long, x double, label double, day long")

    frame = table().cache()
    model = SubsampledElasticNet(**COLUMNS, **SAMPLED).fit(frame)
    assert_df_equality(frame.select("day"), frame.selectExpr("bigint(id / 250) AS day"), ignore_nullable=True)
    np.testing.assert_allclose(estimate(model), [1, 1, 0], atol=1e-9)
    frame.unpersist()


def test_a_users_function_gets_the_batches_that_the_session_asks_for(session):
    def with_batch_size(batches):
        for batch in batches:
            yield batch.assign(label=float(len(batch)))

    rows = session.range(0, 10_000, 1, 1).mapInPandas(with_batch_size, "id long, label double")
    wide = rows.selectExpr("label", "transform(sequence(1, 100), j -> sin(j * id)) AS features")
    assert LinearRegression().fit(wide).intercept == pytest.approx(10_000)


def test_the_tasks_of_a_barrier_all_run(spark):
    rows = spark.range(0, ROWS, 1, 2).selectExpr("sin(id) AS x", "id % 7 AS day", "sin(id) + id % 7 AS label")
    frame = rows.mapInPandas(lambda batches: batches, rows.schema, barrier=True)
    np.testing.assert_allclose(estimate(ESTIMATORS["sampled"]().fit(frame)), [1, 1, 0], atol=1e-9)


def test_the_scan_for_levels_gets_the_rows_of_the_fit(session):
    """Below a shuffle, which rows a sample takes depends on the columns that are read."""
    table = session.range(0, ROWS, 1, 2).selectExpr(
        "sin(id) AS x", "IF(id % 60 = 0, id, id % 2 - 2) AS shop", "sin(id) + cos(id * id) AS label"
    )
    frame = table.repartition(4).sample(0.8, 1)
    params = {"featuresCols": ["x", "shop"], "categoricalCols": ["shop"], "pilotSize": 500, "sketchSize": 1000}
    model, rows = SubsampledElasticNet(**params).fit(frame), frame.collect()
    assert set(model.featureNames) == {"x", *(f"shop={row.shop}" for row in rows)}
    assert model.summary.numInstances == len(rows) and not model.summary.exact


def test_cancelling_the_job_group_stops_a_fit_in_its_shuffle(spark, tmp_path):
    context, started = spark.sparkContext, str(tmp_path / "started")

    def endless(batches):
        open(started, "w").close()
        time.sleep(60)
        yield from batches

    def cancel():
        while not (tmp_path / "started").exists():
            time.sleep(0.05)
        context.cancelJobGroup("nightly")

    def work():
        context.setJobGroup("nightly", "a fit", interruptOnCancel=True)
        rows = spark.range(0, 10, 1, 1).selectExpr("id AS x", "id AS day", "id AS label")
        LinearRegression(**COLUMNS).fit(rows.mapInArrow(endless, rows.schema).dropDuplicates())

    threading.Thread(target=cancel, daemon=True).start()
    with pytest.raises(Exception, match="cancelled job group nightly"):
        in_thread(work)
