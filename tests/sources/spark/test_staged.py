"""Feature stages above a plan that only Spark can compute. The answer is Spark's own fit of the same frame."""

import numpy as np
import pytest
from pyspark.ml import Pipeline
from pyspark.ml.feature import Bucketizer, OneHotEncoder, StandardScaler, StringIndexer, VectorAssembler
from pyspark.ml.regression import LinearRegression as SparkLinearRegression
from pyspark.sql import functions as F

from spark_enet import LinearRegression, SubsampledElasticNet
from spark_enet.runtime.private import plan_nodes
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.spark.staged import StagedSource
from tests.support import assert_close, estimate, write_parquet

BUILT = "the tasks built the features"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    rng, rows, folder = np.random.default_rng(0), 900, tmp_path_factory.mktemp("staged")
    a, shop, city = rng.standard_normal(rows), rng.integers(30, size=rows), rng.choice(["é", "b", "c, d"], rows)
    label = a + 0.1 * shop + (city == "b") + rng.standard_normal(rows)
    holes = np.where(rng.random(rows) < 0.05, np.nan, rng.random(rows))
    write_parquet(folder, {"a": a, "shop": shop, "city": city, "holes": holes, "label": label}, [300] * 3)
    return str(folder)


def joined(spark, path):
    shops = spark.range(30).selectExpr("id AS shop", "CAST(id / 7 AS decimal(6, 2)) AS rent", "int(id % 4) AS size")
    return spark.read.parquet(path).join(F.broadcast(shops), "shop")


def assembler(*inputs, output="features", mode="error"):
    return VectorAssembler(inputCols=list(inputs), outputCol=output, handleInvalid=mode)


def encoded(mode, drop_last=True):
    return [
        StringIndexer(inputCols=["city", "shop"], outputCols=["city_index", "shop_index"], handleInvalid=mode),
        OneHotEncoder(
            inputCols=["city_index", "shop_index", "size"],
            outputCols=["city_hot", "shop_hot", "size_hot"],
            handleInvalid="keep" if mode == "keep" else "error",
            dropLast=drop_last,
        ),
    ]


def scaled(**params):
    return StandardScaler(inputCol="unscaled", outputCol="features", **params)


def assert_as_spark(frame, *, built=True):
    ours, sparks = (kind(regParam=0.05).fit(frame) for kind in (LinearRegression, SparkLinearRegression))
    assert ours.summary.reader == "spark" and ours.summary.readerReason.endswith(BUILT) == built
    assert ours.summary.numInstances == sparks.summary.numInstances
    assert_close(estimate(ours), estimate(sparks), 1e-8)
    return ours, sparks


PIPELINES = {
    "numbers": lambda: [assembler("a", "rent", "shop", "size")],
    "skip": lambda: [*encoded("skip"), assembler("shop_hot", "holes", "city_hot", "a", mode="skip")],
    "keep": lambda: [*encoded("keep", False), assembler("a", "size_hot", "shop_hot", "city_index")],
    "scaled": lambda: [*encoded("skip"), assembler("a", "shop_hot", output="unscaled"), scaled()],
    "centred": lambda: [*encoded("keep"), assembler("rent", "city_hot", output="unscaled"), scaled(withMean=True)],
    "scaled numbers beside levels": lambda: [
        *encoded("keep"),
        assembler("a", "rent", output="unscaled"),
        scaled().setOutputCol("numbers"),
        assembler("shop_hot", "numbers"),
    ],
    "above another stage": lambda: [
        assembler("a", "rent", output="numbers"),
        Bucketizer(splits=[-9, 0, 1, 9], inputCol="a", outputCol="bucket"),
        OneHotEncoder(inputCol="bucket", outputCol="bucket_hot"),
        assembler("bucket_hot", "numbers"),
    ],
}


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("name", PIPELINES)
def test_stages_above_a_join(spark, path, name):
    """They are fitted without a city and some shops, and then meet those."""
    table = joined(spark, path)
    stages = Pipeline(stages=PIPELINES[name]()).fit(table.where("city != 'b' AND shop > 2"))
    ours, sparks = assert_as_spark(stages.transform(table).select("features", "label"))
    assert ours.summary.meanAbsoluteError == pytest.approx(sparks.summary.meanAbsoluteError)


def test_a_stage_that_fails_in_spark_fails_for_us(spark, path):
    table = joined(spark, path)
    stages = Pipeline(stages=[*encoded("error"), assembler("a", "city_hot")]).fit(table.where("city != 'b'"))
    for frame, message in ((stages.transform(table), "Unseen label"), (assembler("holes").transform(table), "NaN")):
        with pytest.raises(Exception, match=message):
            LinearRegression().fit(frame)


def test_a_filter_above_the_stages_still_reaches_the_files(spark, path):
    frame = assembler("a", "rent").transform(joined(spark, path)).where("a > 0.5")
    source = StagedSource.of(frame, Roles(("features",), True, "label"), None)
    plan = "\n".join(plan_nodes(source.packed.rows))
    assert "UDF" not in plan and "DataFilters: [isnotnull(a" in plan
    assert_as_spark(frame)


def test_what_lies_above_the_stages_may_keep_them_in_spark(spark, path):
    frame = assembler("a", "rent").transform(joined(spark, path))
    assert_as_spark(frame.withColumn("label", F.expr("label * 2.5")))
    assert_as_spark(frame.withColumn("label", F.sin("label")), built=False)
    assert_as_spark(frame.randomSplit([0.7, 0.3], 1)[0], built=False)


def test_a_cache_below_is_read_and_one_above_is_not_passed_over(spark, path):
    table = joined(spark, path).repartition(3).withColumn("noise", F.rand())
    try:
        assert_as_spark(assembler("a", "noise").transform(table.cache()))
        assert_as_spark(assembler("a", "noise").transform(table).cache(), built=False)
    finally:
        spark.catalog.clearCache()


@pytest.mark.parametrize("pilot", ["partitions", "rows"])
def test_a_sampled_fit_counts_the_rows_that_the_stages_leave(spark, path, pilot):
    frame = assembler("a", "holes", mode="skip").transform(joined(spark, path))
    summary = SubsampledElasticNet(pilotSize=100, sketchSize=200, pilotFrom=pilot).fit(frame).summary
    assert summary.readerReason.endswith(BUILT) and summary.numInstances == frame.count()


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize(
    "params", [{"sketchSize": 400, "pilotSize": 400, "refinePasses": 6}, {"loss": "huber"}, {"handleInvalid": "impute"}]
)
def test_sparse_features_serve_every_kind_of_fit(spark, path, params):
    holes = ["holes"] if "handleInvalid" in params else []
    stages = [*encoded("skip"), assembler("a", *holes, "shop_hot", mode="keep")]
    frame = Pipeline(stages=stages).fit(table := joined(spark, path)).transform(table)
    ours = SubsampledElasticNet(regParam=0.05, **params).fit(frame)
    by_spark = SubsampledElasticNet(regParam=0.05, **params, method="exact", directRead=False).fit(frame)
    assert ours.summary.readerReason.endswith(BUILT)
    assert_close(estimate(ours), estimate(by_spark), 1e-3)


def test_an_assembler_on_connect(connect, path):
    frame = (
        assembler("a", "holes", "shop", mode="skip").transform(connect.read.parquet(path)).select("features", "label")
    )
    ours, by_server = (LinearRegression(directRead=direct).fit(frame) for direct in (True, False))
    assert ours.summary.readerReason.endswith(BUILT) and ours.featureNames == by_server.featureNames
    assert ours.summary.numInstances == frame.count()
    assert_close(estimate(ours), estimate(by_server), 1e-10)
