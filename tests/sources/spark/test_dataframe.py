import numpy as np
import pyarrow as pa
import pytest
from pyspark.sql import functions as F
from scipy import sparse

from spark_enet import InputError, SubsampledElasticNet
from spark_enet.pipeline.scanner import Scanner
from spark_enet.results.encoding import Features
from spark_enet.runtime.private import plan_nodes
from spark_enet.sources.binding import bind
from spark_enet.sources.columns.arrow import vector_matrix
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.spark import runner
from tests.support import assert_close, beta, estimate, fit, frame, names, reference, regression

X, Y = regression(12_000, 3)
PARAMS = {"featuresCols": names(X), "regParam": 0.05, "elasticNetParam": 0.5, "pilotSize": 500, "sketchSize": 1000}


def test_a_fit_reads_one_of_two_partitions_twice_and_leaves_the_session_as_it_was(spark, tmp_path, monkeypatch):
    reads, plans, collect = spark.sparkContext.accumulator(0), [], runner._collect
    before = spark.sql("SET").collect()

    def counted(value):
        reads.add(1)
        return value

    def recorded(results):
        plans.append((spark.sparkContext.getLocalProperty("spark.job.description"), "\n".join(plan_nodes(results))))
        return collect(results)

    monkeypatch.setattr(runner, "_collect", recorded)
    table = frame(spark, tmp_path, X, Y, unused=Y).withColumn(
        "label", F.udf(counted, "double", useArrow=False)("label")
    )
    assert SubsampledElasticNet(**PARAMS).fit(table).summary.numPasses == 1.5
    assert reads.value == 18_000 and not table.is_cached and spark.sql("SET").collect() == before
    assert [label for label, _ in plans] == ["spark_enet: pilot", "spark_enet: score and sample"]
    assert all("Exchange" not in plan and "unused" not in plan for _, plan in plans) and "MapInArrow" in plans[1][1]
    assert spark.sparkContext.getLocalProperty("spark.job.description") is None


def test_a_count_that_metadata_cannot_answer_is_a_scan(spark, tmp_path):
    table, estimator = frame(spark, tmp_path, X, Y), SubsampledElasticNet(pilotFrom="rows", **PARAMS)
    assert [estimator.fit(each).summary.numScans for each in (table, table.where("x0 < 9"))] == [2, 3]


def test_gram_matrices_merge_on_the_executors(spark, tmp_path):
    x, y = regression(8000, 400)
    table = frame(spark, tmp_path, x, y).repartition(20)
    model = SubsampledElasticNet(**{**PARAMS, "featuresCols": names(x), "method": "exact"}).fit(table)
    assert_close(estimate(model), reference(x, y, 0.05, 0.5), 1e-7)
    assert model.summary.driverBytes < 1.1 * 8 * 401**2


def test_sparse_vectors_stay_sparse():
    values = pa.array([[5.0, 1.0], [1.0, 2.0, 3.0], [], None])
    matrix = vector_matrix(pa.array([3, -1, 3, -1]), None, values, Features.packed("v", 3))
    assert sparse.issparse(matrix)
    np.testing.assert_array_equal(matrix.toarray(), [[0, 5, 0], [1, 2, 3], [0, 0, 0], [np.nan, 0, 0]])


class TestChangingInput:
    @staticmethod
    def table(spark, sizes):
        """In each stage the table has another size, and the label's slope is that size over 10,000."""

        def generate(batches):
            import numpy as np
            import pyarrow as pa
            from pyspark import TaskContext

            list(batches)
            rows = sizes[TaskContext.get().getLocalProperty("spark.job.description").removeprefix("spark_enet: ")]
            x, noise = np.random.default_rng(rows).standard_normal((2, rows))
            yield pa.record_batch([x, rows / 10_000 * x + 0.1 * noise], names=["x", "label"])

        return spark.range(0, 1, 1, 1).mapInArrow(generate, "x double, label double")

    @pytest.mark.parametrize("rows", [3000, 400_000])
    def test_the_fit_is_of_what_the_scoring_scan_saw(self, spark, rows):
        table = self.table(spark, {"count": 20_000, "pilot": 20_000, "score and sample": rows})
        model = SubsampledElasticNet(featuresCols=["x"], pilotSize=500, sketchSize=1000).fit(table)
        assert model.summary.numInstances == rows and beta(model)[0] == pytest.approx(rows / 10_000, abs=0.01)
        assert model.summary.sketchSize == 1000

    def test_refinement_refuses(self, spark):
        table = self.table(spark, {"count": 5000, "pilot": 5000, "score and sample": 5000, "refine": 5001})
        with pytest.raises(InputError, match="changed between scans"):
            SubsampledElasticNet(featuresCols=["x"], sketchSize=1000, refinePasses=1).fit(table)


@pytest.mark.parametrize(
    "params", [{"refinePasses": 1}, {"loss": "huber", "refinePasses": 1}, {"loss": "huber", "method": "exact"}]
)
def test_further_scans_refuse_the_same_number_of_other_rows(monkeypatch, params):
    x, y = regression(60_000, 3)
    scan = Scanner.scan

    def drifting(scanner, job, stage, *more):
        x[:, 0] += 0.01 * (stage == "refine")
        return scan(scanner, job, stage, *more)

    monkeypatch.setattr(Scanner, "scan", drifting)
    with pytest.raises(InputError, match="changed between scans"):
        fit(x, y, pilotSize=500, sketchSize=1000, **params)


def test_a_name_that_spark_would_substitute_is_refused(spark):
    table = spark.createDataFrame([(1.0, 2.0, 3.0)], ["x", "x${y}", "label"])
    with pytest.raises(InputError, match="variable"):
        SubsampledElasticNet(featuresCols=["x${y}"]).fit(table)


def test_columns_are_pruned_only_where_the_rows_cannot_depend_on_them(spark):
    table = spark.range(100).selectExpr("id AS x", "id AS label")

    def can_prune(frame):
        return bind(frame, Roles(("x",), False, "label")).can_prune_columns

    assert can_prune(table.where("x > 3").sample(0.5, 1)) and not can_prune(table.repartition(3).sample(0.5, 1))
