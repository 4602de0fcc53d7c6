"""Every call into PySpark's private parts. Connect has no JVM and a release may drop any, so each has a fallback."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from inspect import signature
from typing import Any

from pyspark.ml.linalg import DenseVector
from pyspark.sql import DataFrame, SparkSession


def classic_context(spark: SparkSession) -> Any:
    """The SparkContext, or None on Connect and wherever else it is withheld."""
    with suppress(Exception):
        return spark.sparkContext
    return None


def plan_nodes(frame: Any) -> list[str]:
    """The physical plan, a node a line from the top; or nothing."""
    with suppress(Exception):
        classic = classic_context(frame.sparkSession) is not None
        text = frame._jdf.queryExecution().sparkPlan().toString() if classic else frame._explain_string()
        return [re.sub(r"^[\s:+\-*]*(\(\d+\) )?", "", line) for line in text.strip().splitlines()]
    return []


def pinned(frame: Any) -> tuple[int, Callable[[Sequence[int] | None], DataFrame]] | None:
    """Plan the frame once. Gives the number of its partitions, and a function from some of them, or None for all, to
    a frame that computes just those; or None, and the caller filters the frame instead.
    """
    spark = frame.sparkSession
    try:
        jvm, execution = classic_context(spark)._jvm, frame._jdf.queryExecution()
        prune, schema = jvm.org.apache.spark.rdd.PartitionPruningRDD.create, frame._jdf.schema()

        def as_frame(rows: Any) -> DataFrame:
            return DataFrame(spark._jsparkSession.internalCreateDataFrame(rows, schema, False), spark)

        as_frame(prune(classic_context(spark).emptyRDD()._jrdd.rdd(), jvm.PythonUtils.toSeq([]).toSet()))
    except Exception:
        return None
    rdd = execution.toRdd()  # this runs the plan's shuffles, whose failures are the user's to see

    def only(chosen: Sequence[int] | None) -> DataFrame:
        return as_frame(rdd if chosen is None else prune(rdd, jvm.PythonUtils.toSeq(list(chosen)).toSet()))

    return rdd.getNumPartitions(), only


def tagged_tasks(context: Any, tag: str) -> tuple[int, int] | None:
    """How many tasks of the jobs with this tag are done, and how many there are; or None, and no progress is shown."""
    with suppress(Exception):
        tracker = context.statusTracker()
        jobs = map(tracker.getJobInfo, context._jsc.sc().statusTracker().getJobIdsForTag(tag))
        stages = [tracker.getStageInfo(stage) for job in jobs if job for stage in job.stageIds]
        begun = [stage for stage in stages if stage and stage.numActiveTasks + stage.numCompletedTasks]
        return sum(stage.numCompletedTasks for stage in begun), sum(stage.numTasks for stage in begun)
    return None


def arrow_batches(frame: Any) -> list[Any] | None:
    """The rows as Arrow; or None, and the caller collects them. Spark 3.5 has no public `toArrow`."""
    if hasattr(type(frame), "toArrow"):
        return frame.toArrow().to_batches()
    return frame._collect_as_arrow() if hasattr(type(frame), "_collect_as_arrow") else None


def last_value(frame: Any) -> Any:
    """The first column of the last row, or None. Connect's own `tail` reads a setting, which may be refused."""
    tail = None
    with suppress(Exception):
        if classic_context(frame.sparkSession) is None:
            from pyspark.sql.connect.plan import Tail

            tail = type(frame)(Tail(child=frame._plan, limit=1), session=frame.sparkSession)
    if tail is None or (batches := arrow_batches(tail)) is None:
        return next((row[0] for row in frame.tail(1)), None)
    return next((batch.column(0)[0].as_py() for batch in batches if batch.num_rows), None)


def hadoop_path(spark: Any, path: str) -> tuple[Any, Any] | None:
    """Hadoop's FileSystem and Path for `path`; or None, and the caller makes do with Spark's readers and writers."""
    with suppress(Exception):
        found = classic_context(spark)._jvm.org.apache.hadoop.fs.Path(path)
        return found.getFileSystem(spark._jsparkSession.sessionState().newHadoopConf()), found
    return None


def hadoop_setting(spark: Any, key: str) -> str | None:
    """From Hadoop's own files too; on Connect, only what the session shows."""
    with suppress(Exception):
        if classic_context(spark) is not None:
            return spark._jsparkSession.sessionState().newHadoopConf().get(key) or None
    with suppress(Exception):
        return spark.conf.get(key, None) or spark.conf.get(f"spark.hadoop.{key}", None)
    return None


def spark_model(spark: Any, uid: str, coefficients: Any, intercept: float, scale: float = 1.0) -> Any:
    """Spark's own LinearRegressionModel; or None, and the caller does without or goes through a saved one."""
    with suppress(Exception):
        from pyspark.ml.common import _py2java
        from pyspark.ml.regression import LinearRegressionModel

        context = classic_context(spark)
        make = context._jvm.org.apache.spark.ml.regression.LinearRegressionModel
        return LinearRegressionModel(make(uid, _py2java(context, DenseVector(coefficients)), intercept, scale))
    return None


def with_dot_product(frame: DataFrame, vector: str, coefficients: Any, offset: float, output: str) -> DataFrame | None:
    """Add `output` through Spark's own model, whose BLAS is twice as fast as SQL; or None, and the caller uses SQL."""
    with suppress(Exception):
        model = spark_model(frame.sparkSession, "dot", coefficients, offset)._java_obj
        return DataFrame(
            model.setFeaturesCol(vector).setPredictionCol(output).transform(frame._jdf), frame.sparkSession
        )
    return None


def logical_plan(frame: Any) -> Any:
    """The JVM's analysed plan, with caches in place of what they hold; or None on Connect.

    It is an alias's, since Spark works out a frame's own only once, and the user may cache it later.
    """
    if classic_context(frame.sparkSession) is None:
        return None
    return frame.alias("fitted")._jdf.queryExecution().withCachedData()


def physical_plan(frame: Any) -> Any:
    return frame._jdf.queryExecution().sparkPlan()


def scala_seq(spark: Any, items: Sequence[Any]) -> Any:
    return classic_context(spark)._jvm.PythonUtils.toSeq(list(items))


def scala_row(spark: Any, values: Sequence[Any]) -> Any:
    return classic_context(spark)._jvm.org.apache.spark.sql.Row.fromSeq(scala_seq(spark, values))


def arrow_schema(struct: Any) -> Any:
    """What `mapInArrow` must give for this schema. Newer releases ask for a time zone."""
    from pyspark.sql.pandas.types import to_arrow_schema

    zone: dict[str, Any] = {"timezone": "UTC"} if "timezone" in signature(to_arrow_schema).parameters else {}
    return to_arrow_schema(struct, **zone)


def spark_type(kind: Any) -> Any:
    """Of an Arrow type. A TypeError says that Spark has none."""
    from pyspark.sql.pandas.types import from_arrow_type

    return from_arrow_type(kind, prefer_timestamp_ntz=True)
