"""Calls into PySpark's private parts. Connect has no JVM and a release may drop any, so each has a fallback.

No function here starts a job by a private route. Only a public action makes the session the thread's active one, and
gives the tasks its settings, tags and artifacts, so jobs start inside one. Work on the driver that reads a setting
goes inside `active_session`.
"""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from inspect import signature
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from spark_enet.runtime.handles import arrow_batches, classic_context, jvm_class


@contextmanager
def active_session(spark: SparkSession) -> Iterator[None]:
    """Expressions that the JVM evaluates for this thread get this session's settings.

    Outside an action they would get those of the thread's own active session, and a new thread has none.
    """
    if classic_context(spark) is None:
        yield
        return
    sessions = jvm_class(spark, "org.apache.spark.sql.SparkSession")
    before = sessions.getActiveSession()
    sessions.setActiveSession(spark._jsparkSession)
    try:
        yield
    finally:
        if before.isDefined():
            sessions.setActiveSession(before.get())
        else:
            sessions.clearActiveSession()


def plan_nodes(frame: Any) -> list[str]:
    """The physical plan, a node a line from the top; or nothing.

    Spark plans a frame only once, and the user may cache theirs later, so this must be a frame of our own.
    """
    with suppress(Exception), active_session(frame.sparkSession):
        classic = classic_context(frame.sparkSession) is not None
        text = frame._jdf.queryExecution().sparkPlan().toString() if classic else frame._explain_string()
        return [re.sub(r"^[\s:+\-*]*(\(\d+\) )?", "", line) for line in text.strip().splitlines()]
    return []


class Pinned:
    """A frame's rows as Spark has planned them. Frames that are made of it share its shuffles and its partitions."""

    def __init__(self, frame: DataFrame, rows: Any) -> None:
        self._spark, self._schema, self._rows = frame.sparkSession, frame._jdf.schema(), rows
        self.partitions: int = rows.getNumPartitions()
        self.is_barrier: bool = rows.isBarrier()  # then all its tasks must run

    def whole(self) -> DataFrame:
        return self._as_frame(self._rows)

    def only(self, chosen: Sequence[int]) -> DataFrame:
        """A frame that computes the chosen partitions alone.

        Empty partitions stand in for the others. Each chosen one then keeps its task's number, which the plan may
        read, and whose result a cache would keep.
        """
        context = classic_context(self._spark)
        rdds = context._jvm.org.apache.spark.rdd
        pieces, start = [], 0
        for partition in sorted(chosen):
            if partition > start:
                pieces.append(context._jsc.parallelize([], partition - start).rdd())
            pieces.append(rdds.PartitionPruningRDD.create(self._rows, scala_seq(self._spark, [partition]).toSet()))
            start = partition + 1
        union = rdds.UnionRDD(context._jsc.sc(), scala_seq(self._spark, pieces), self._rows.elementClassTag())
        return self._as_frame(union)

    def _as_frame(self, rows: Any) -> DataFrame:
        return DataFrame(self._spark._jsparkSession.internalCreateDataFrame(rows, self._schema, False), self._spark)


def pinned(frame: Any) -> Pinned | None:
    """The frame, planned once; or None, and the caller filters the frame to choose its partitions."""
    try:
        Pinned(frame, classic_context(frame.sparkSession)._jsc.parallelize([], 2).rdd()).only([1])
        execution = frame._jdf.queryExecution()
    except Exception:
        return None
    # Making a plan's RDD runs its shuffles and broadcasts. This action does so, and computes no partition until asked.
    frame.toLocalIterator()
    return Pinned(frame, execution.toRdd())


def tagged_tasks(context: Any, tag: str) -> tuple[int, int] | None:
    """How many tasks of the jobs with this tag are done, and how many there are; or None, and no progress is shown."""
    with suppress(Exception):
        tracker = context.statusTracker()
        jobs = map(tracker.getJobInfo, context._jsc.sc().statusTracker().getJobIdsForTag(tag))
        stages = [tracker.getStageInfo(stage) for job in jobs if job for stage in job.stageIds]
        begun = [stage for stage in stages if stage and stage.numActiveTasks + stage.numCompletedTasks]
        return sum(stage.numCompletedTasks for stage in begun), sum(stage.numTasks for stage in begun)
    return None


def stage_history(spark: Any) -> list[dict[str, Any]]:
    """The stages that Spark remembers, oldest first, as its REST API has them. Times are milliseconds since 1970."""
    context = classic_context(spark)
    inner, no_quantiles = context._jsc.sc(), context._gateway.new_array(context._jvm.double, 0)
    inner.listenerBus().waitUntilEmpty(1000)  # milliseconds; the history is written a moment after each event
    stages = inner.statusStore().stageList(None, False, False, no_quantiles, None)
    writer = jvm_class(spark, "com.fasterxml.jackson.databind.ObjectMapper")()
    writer.registerModule(jvm_class(spark, "com.fasterxml.jackson.module.scala.DefaultScalaModule")())
    return sorted(json.loads(writer.writeValueAsString(stages)), key=lambda stage: stage["stageId"])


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


def spark_model(spark: Any, class_name: str, uid: str, coefficients: Any, *numbers: float) -> Any:
    """The JVM's object for one of Spark's linear models; or None, and the caller goes through a saved one.

    The `numbers` are the intercept, and any scale.
    """
    with suppress(Exception):
        from pyspark.ml.common import _py2java
        from pyspark.ml.linalg import DenseVector

        return jvm_class(spark, class_name)(uid, _py2java(classic_context(spark), DenseVector(coefficients)), *numbers)
    return None


def with_dot_product(frame: DataFrame, vector: str, coefficients: Any, offset: float, output: str) -> DataFrame | None:
    """Add `output` through Spark's own model, whose BLAS is twice as fast as SQL; or None, and the caller uses SQL."""
    with suppress(Exception):
        kind = "org.apache.spark.ml.regression.LinearRegressionModel"
        model = spark_model(frame.sparkSession, kind, "dot", coefficients, offset)
        return DataFrame(
            model.setFeaturesCol(vector).setPredictionCol(output).transform(frame._jdf), frame.sparkSession
        )
    return None


def analysed_plan(frame: Any) -> Any:
    return frame._jdf.queryExecution().analyzed()


def plan_with_caches(frame: Any) -> Any:
    """The analysed plan, with caches in place of what they hold.

    Spark works that out only once, and the user may cache their frame later, so this must be a frame of our own.
    """
    return frame._jdf.queryExecution().withCachedData()


def frame_of_plan(spark: Any, plan: Any) -> DataFrame:
    """For a part of an analysed plan. Spark 4 has moved the class."""
    package = "sql.classic" if int(spark.version.split(".")[0]) >= 4 else "sql"
    return DataFrame(jvm_class(spark, f"org.apache.spark.{package}.Dataset").ofRows(spark._jsparkSession, plan), spark)


def connect_assembler(frame: Any, output: str) -> tuple[DataFrame, dict[str, Any]] | None:
    """If a Connect frame is a VectorAssembler's `output`, under nothing but choices of columns: its input, and its
    params. Otherwise None, and the server assembles.
    """
    with suppress(Exception):
        plan = frame._plan
        while type(plan).__name__ == "Drop" or (type(plan).__name__ == "Project" and _only_chooses(plan)):
            plan = plan._child
        if plan._name == "org.apache.spark.ml.feature.VectorAssembler" and not plan._is_model:
            from pyspark.ml.connect.serialize import deserialize_param

            params = {name: deserialize_param(value) for name, value in plan._ml_params.params.items()}
            if params["outputCol"] == output:
                return type(frame)(plan._child, frame.sparkSession), {"handleInvalid": "error", **params}
    return None


def connect_scaler_input(frame: Any, output: str) -> dict[str, Any] | None:
    """If a StandardScaler made that column of a Connect frame: the metadata of its input. Otherwise None."""
    from pyspark.ml.connect.serialize import deserialize_param

    plan = frame._plan
    while type(plan).__name__ in ("Drop", "Filter", "Sample") or (
        type(plan).__name__ == "Project" and _only_chooses(plan)
    ):
        plan = plan._child
    if type(getattr(plan, "__source_transformer__", None)).__name__ != "StandardScalerModel":
        return None
    params = {name: deserialize_param(value) for name, value in plan._ml_params.params.items()}
    below = type(frame)(plan._child, frame.sparkSession)
    return below.schema[params["inputCol"]].metadata if params["outputCol"] == output else None


def _only_chooses(projection: Any) -> bool:
    expressions = [column._expr for column in projection._columns]
    return all(type(each).__name__ == "ColumnReference" and "." not in each.name() for each in expressions)


def captured(function: Any, class_name: str) -> list[Any]:
    """The values of that class which a Scala function holds."""
    fields = [each for each in function.getClass().getDeclaredFields() if each.getType().getName() == class_name]
    for field in fields:
        field.setAccessible(True)
    return [field.get(function) for field in fields]


def applied_to_vector(spark: Any, function: Any, vector: Any) -> Any:
    """A Scala function from vectors to vectors, for one of pyspark.ml's."""
    from pyspark.ml.common import _java2py, _py2java

    context = classic_context(spark)
    return _java2py(context, function.apply(_py2java(context, vector)))


def assembled(spark: Any, vector: Any) -> Any:
    """What VectorAssembler makes of this vector alone."""
    from pyspark.ml.common import _java2py, _py2java

    context = classic_context(spark)
    lengths = context._gateway.new_array(context._jvm.int, 1)
    lengths[0] = len(vector)
    assembler = getattr(jvm_class(spark, "org.apache.spark.ml.feature.VectorAssembler$"), "MODULE$")
    return _java2py(context, assembler.assemble(lengths, False, scala_seq(spark, [_py2java(context, vector)])))


def physical_plan(frame: Any) -> Any:
    return frame._jdf.queryExecution().sparkPlan()


def executed_plan(frame: Any) -> Any:
    """The physical plan, prepared to run. No job starts."""
    return frame._jdf.queryExecution().executedPlan()


def has_late_rules(spark: Any) -> bool:
    """Whether an extension has given the session a columnar or an adaptive rule. A plugin adds its rules as one."""
    state = spark._jsparkSession.sessionState()
    adaptive = state.adaptiveRulesHolder()  # each release has more kinds of them
    kinds = [state.columnarRules(), *(getattr(adaptive, name)() for name in dir(adaptive) if name.endswith("Rules"))]
    return any(rules.nonEmpty() for rules in kinds)


def scala_seq(spark: Any, items: Sequence[Any]) -> Any:
    return classic_context(spark)._jvm.PythonUtils.toSeq(list(items))


def scala_try(spark: Any, function: Any, *arguments: Any) -> Any:
    """A Scala function of one or two arguments, applied within a Try. PySpark takes 20 ms to pass on an exception."""
    if len(arguments) == 2:
        function, arguments = function.tupled(), (jvm_class(spark, "scala.Tuple2")(*arguments),)
    return jvm_class(spark, "scala.util.Success")(*arguments).map(function)


def scala_row(spark: Any, values: Sequence[Any]) -> Any:
    return jvm_class(spark, "org.apache.spark.sql.Row").fromSeq(scala_seq(spark, values))


def arrow_schema(struct: Any) -> Any:
    """What `mapInArrow` must give for this schema. Newer releases ask for a time zone."""
    from pyspark.sql.pandas.types import to_arrow_schema

    zone: dict[str, Any] = {"timezone": "UTC"} if "timezone" in signature(to_arrow_schema).parameters else {}
    return to_arrow_schema(struct, **zone)


def spark_type(kind: Any) -> Any:
    """Of an Arrow type. A TypeError says that Spark has none."""
    from pyspark.sql.pandas.types import from_arrow_type

    return from_arrow_type(kind, prefer_timestamp_ntz=True)
