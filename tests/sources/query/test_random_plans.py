"""Random plans over awkward values give Spark's rows, value for value; or else they are left to Spark."""

import random
import re
from collections import Counter

import pytest
from pyspark.ml.feature import Imputer, OneHotEncoder, StandardScaler, StringIndexerModel, VectorAssembler
from pyspark.sql import functions as F

from spark_enet.errors import Unreadable
from tests.sources.query.rows import assert_same_rows, read_by_spark, read_directly, write_awkward

PLANS = 22  # for each seed
NUMBERS = ["x", "f", "i", "l", "u", "n", "p"]
CONSTANTS = ["0", "1", "-7", "2.5D", "0.1D", "1e308", "100L", "double('NaN')"]
CONDITIONS = [
    "s {op} 'a'",
    "s {op} c",
    "s {op} '\uff5e'",
    "s IN ('', 'é', 'z, y')",
    "s NOT IN ('a', NULL)",
    "s IN ('null', 'a', 'b', 'c', 'd', 'e', 'f', 'g', 'h', 'i', 'j', '日本')",
    "d {op} '2024-01-02'",
    "d IN (date'2024-01-01', date'2024-01-30')",
    "i IN (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, -7, NULL)",
    "x IN (2.5D, 1D)",
    "i <=> n",
    "k",
    "t IS NULL",
    "isnan(f)",
    "p = 0",
]
FORMULAS = [
    *(f"({{a}} {op} {{b}})" for op in "+-*/"),
    *(f"{name}({{a}})" for name in ("abs", "sqrt", "-", "double", "float", "int", "bigint", "tinyint")),
    "coalesce({a}, {b})",
    "nanvl({a}, {b})",
    "CASE WHEN {condition} THEN {a} END",
    "CASE WHEN {condition} THEN {a} WHEN {b} > 1 THEN 3 ELSE {b} END",
    "IF({b} != 0, {a} / {b}, 0D)",
]
INEXACT = ["ln({a})", "log({a})", "log1p({a})", "log(2, {a})", "pow({a}, {b})"]
# What may send a plan from the list through Spark: Spark's own errors, and values that only Spark can vouch for.
DOUBTS = re.compile("overflows|does not fit|by zero|may skip|-0.0|last digit|logarithm|meets|no files|LocalTableScan")


def condition(rng, depth=1):
    op = rng.choice(["=", "!=", "<", "<=", ">", ">="])
    if depth and rng.random() < 0.5:
        joined = f" {rng.choice(['AND', 'OR', 'OR'])} ".join(condition(rng, depth - 1) for _ in range(2))
        return f"{rng.choice(['', '', 'NOT'])} ({joined})"
    if rng.random() < 0.5:
        return rng.choice(CONDITIONS).format(op=op)
    name = rng.choice(NUMBERS)
    return rng.choice([f"{name} {op} {rng.choice(CONSTANTS + NUMBERS)}", f"{name} IS NOT NULL"])


def formula(rng, depth=1, among=FORMULAS):
    a, b = (formula(rng, depth - 1) if depth and rng.random() < 0.3 else rng.choice(NUMBERS) for _ in range(2))
    return rng.choice(among).format(a=a, b=rng.choice([b, rng.choice(CONSTANTS)]), condition=condition(rng, 0))


def with_stages(rng, frame):
    """The stages are made from their params, or fitted to a few rows, so that they meet values that they never saw."""
    mode = rng.choice(["skip", "keep"])
    indexer = StringIndexerModel.from_labels(["é", "a", "z, y", "null"], "s", "s_index", mode)
    few = frame.sparkSession.sql("SELECT 'a' AS s, smallint(id) AS n FROM range(0, 3, 1, 1)")
    frame, few = indexer.transform(frame), indexer.transform(few)
    encoder = OneHotEncoder(inputCols=["s_index", "n"], outputCols=["s_hot", "n_hot"], handleInvalid="keep")
    frame = encoder.setDropLast(rng.random() < 0.5).fit(few).transform(frame.fillna(0, ["n"]))
    inputs = [*rng.sample(NUMBERS, rng.choice([1, 4])), "s_hot", "n_hot"]
    rng.shuffle(inputs)
    return VectorAssembler(inputCols=inputs, outputCol="features", handleInvalid=mode).transform(frame)


def with_scaler(rng, frame):
    width = frame.schema["features"].metadata["ml_attr"]["num_attrs"]
    few = frame.sparkSession.range(0, 5, 1, 1).selectExpr(*(f"sin(id * {j}) + {j}e3 AS v{j}" for j in range(width)))
    few = VectorAssembler(inputCols=few.columns, outputCol="unscaled").transform(few)
    scaler = StandardScaler(inputCol="unscaled", outputCol="features", withMean=rng.random() < 0.5).fit(few)
    return scaler.transform(frame.withColumnRenamed("features", "unscaled"))


def as_view(rng, frame):
    frame.createOrReplaceTempView("random_plan")
    return frame.sparkSession.table("random_plan")


def split(rng, frame):
    return rng.choice(frame.randomSplit([0.7, 0.3], rng.randrange(-(2**62), 2**62)))


def fold(rng, frame):
    """As CrossValidator makes one."""
    frame = frame.select("*", F.rand(rng.randrange(100)).alias("drawn"))
    return frame.where("NOT (drawn >= 0.25D AND drawn < 0.5D)").drop("drawn")


STEPS = [
    lambda rng, frame: frame.where(condition(rng)),
    lambda rng, frame: frame.where(condition(rng)),
    lambda rng, frame: frame.withColumn(rng.choice("xfu"), F.expr(formula(rng))),
    lambda rng, frame: frame.withColumn(rng.choice("xfu"), F.expr(formula(rng))),
    lambda rng, frame: frame.withColumn(rng.choice("xu"), F.expr(formula(rng, 0, INEXACT))),
    lambda rng, frame: frame.fillna(rng.choice([0, 2.5, "a"])),
    lambda rng, frame: frame.dropna(thresh=rng.choice([2, 3]), subset=rng.sample([*NUMBERS, "s", "d"], 3)),
    lambda rng, frame: frame.select(*rng.sample(frame.columns, len(frame.columns))),
    lambda rng, frame: frame.sample(0.8, rng.randrange(100)),
    lambda rng, frame: frame.where(f"rand({rng.randrange(100)}) < 0.8D"),
    lambda rng, frame: frame.cache(),
    as_view,
    fold,
    split,
    split,
]


def random_plan(rng, frame):
    for step in rng.sample(STEPS, rng.choice([2, 3, 4])):
        frame = step(rng, frame)
    if rng.random() < 0.6:
        return frame, NUMBERS
    frame = with_stages(rng, frame)
    frame = with_scaler(rng, frame) if rng.random() < 0.4 else frame
    frame = frame.select("features", "id") if rng.random() < 0.5 else frame
    return rng.choice([split, split, fold, as_view])(rng, frame), "features"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write_awkward(tmp_path_factory.mktemp("awkward"))


@pytest.fixture
def own_session(spark):
    yield spark.newSession()
    spark.catalog.clearCache()


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("seed", range(4))
def test_our_rows_are_sparks(own_session, path, seed):
    spark, outcomes = own_session, Counter()
    spark.conf.set("spark.sql.ansi.enabled", seed % 2 == 0)
    spark.conf.set("spark.sql.files.maxPartitionBytes", [9000, 9000, 2**27, 25_000][seed % 4])
    spark.conf.set("spark.sql.files.openCostInBytes", 100)
    for number in range(PLANS):
        spark.catalog.clearCache()
        frame, features = random_plan(random.Random(f"{seed} {number}"), spark.read.parquet(path))
        try:
            ours = read_directly(frame, features)
        except Unreadable as reason:
            outcomes[str(reason)] += 1
            continue
        plan = frame._jdf.queryExecution().analyzed().toString()
        try:
            assert_same_rows(ours, read_by_spark(frame, features), inexact=bool(re.search("(?i)ln.|log|pow", plan)))
        except Exception as error:
            raise AssertionError(f"plan {number}:\n{plan}") from error
        outcomes["direct"] += len(ours) > 0
    assert outcomes.pop("direct") >= PLANS / 2, outcomes
    assert all(map(DOUBTS.search, outcomes)), list(outcomes)


def test_an_imputer(spark, path):
    frame = spark.read.parquet(path).where("abs(x) < 5 OR x IS NULL OR isnan(x)")
    frame = (
        Imputer(inputCols=["x", "i"], outputCols=["x", "j"]).fit(frame).transform(frame).randomSplit([1.0, 1.0], 3)[0]
    )
    assert_same_rows(read_directly(frame, ["x", "j"]), read_by_spark(frame, ["x", "j"]))
