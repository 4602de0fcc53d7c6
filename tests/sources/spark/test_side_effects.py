"""A fit leaves the session as it found it."""

import pytest
from pyspark.sql import SparkSession

from spark_enet import SubsampledElasticNet
from spark_enet.runtime.session import batches_sized_for

BYTES, ROWS = (f"spark.sql.execution.arrow.max{what}PerBatch" for what in ("Bytes", "Records"))


def test_a_users_cap_on_batches_holds_during_the_fit(session):
    if session.version < "4":
        pytest.skip("Spark 3.5 has no cap in bytes")

    def upstream(batches):
        import pyarrow as pa

        for batch in batches:
            assert batch.nbytes < 2 << 20, "the cap was raised"
            yield pa.record_batch([batch["id"], batch["id"]], names=["x", "label"])

    session.conf.set(BYTES, "1m")
    try:
        fat = session.range(0, 1000, 1, 1).selectExpr("id", "repeat(string(id), 5000) AS text")
        model = SubsampledElasticNet(featuresCols=["x"], method="exact").fit(
            fat.mapInArrow(upstream, "x long, label long")
        )
        assert model.coefficients[0] == pytest.approx(1) and session.conf.get(BYTES) == "1m"
    finally:
        session.conf.unset(BYTES)


def test_scans_that_overlap_restore_every_setting(spark):
    """Two threads may each hold a Python object for the one session, and the first to start may end first."""
    before, twin = spark.sql("SET").collect(), SparkSession(spark.sparkContext, spark._jsparkSession)
    first, second = batches_sized_for(spark, 1000), batches_sized_for(twin, 5000)
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert spark.conf.get(ROWS) == str((4 << 20) // 5000)
    second.__exit__(None, None, None)
    assert spark.sql("SET").collect() == before
    SparkSession._instantiatedSession = SparkSession._activeSession = spark


def test_a_setting_that_the_user_changes_meanwhile_is_kept(spark):
    other = spark.newSession()
    with batches_sized_for(other, 1000):
        other.conf.set(ROWS, "77")
    assert other.conf.get(ROWS) == "77"
