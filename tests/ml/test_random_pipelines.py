"""Random Pipelines, and awkward values: a LocalModel and its SQL answer as Spark's own transform does."""

import math
import sqlite3
from decimal import Decimal

import duckdb
import numpy as np
import pyarrow as pa
import pytest
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.ml import Pipeline
from pyspark.ml.feature import Imputer, OneHotEncoder, StandardScaler, StringIndexer, VectorAssembler
from pyspark.ml.functions import vector_to_array

from spark_enet import GeneralizedLinearRegression, InputError, LinearRegression, LocalModel, LogisticRegression

pytestmark = pytest.mark.filterwarnings("ignore::spark_enet.AccuracyWarning", "ignore::spark_enet.ConvergenceWarning")

NAN, INF, REFUSED = math.nan, math.inf, "refused"
TYPES = {
    "string": pa.string(),
    "int": pa.int32(),
    "double": pa.float64(),
    "float": pa.float32(),
    "decimal(12,8)": pa.decimal128(12, 8),
    "boolean": pa.bool_(),
}
DECIMALS = [Decimal(text) for text in ("1.10000000", "0.00000001", "2.00000000", "0.00000000")]
# By what the stages make of a column, and by its type: the values in training, and the awkward ones.
VALUES = {
    "indexed": {
        "string": (["gold", "1.1", "(missing)", "NaN", "", "it's"], [" gold", "Gold", "1.10", "", " ", "null"]),
        "int": ([1, 2, -7, 10_000_000], [3, 0]),
        "double": ([1.0, 1.1, -0.0, 1e7, 1e-4, 2e23], [0.0, 1.1000001, NAN, INF, -INF]),
        "float": ([0.1, 2.0, 3e10], [0.2, -0.0, NAN, INF]),
        "decimal(12,8)": (DECIMALS[:3], DECIMALS[3:]),
    },
    "encoded": {
        "int": ([0, 1, 2], [-1, 3, 4]),
        "double": ([0.0, 1.0, 2.0], [-0.5, -0.0, 1.5, 2.5, 3.0, 1e30, NAN, INF]),
    },
    "plain": {
        "int": ([1, 2, 7], [-3]),
        "double": ([0.5, -1.25, 3.0], [NAN, INF, -INF, 1e6]),
        "float": ([0.1, 0.7, 2.0], [NAN, INF]),
        "decimal(12,8)": (DECIMALS[:3], DECIMALS[3:]),
        "boolean": ([True, False], []),
    },
}


def random_pipeline(rng):
    """The stages; and by raw column, its type, its training values and its awkward values."""

    def pick(*options):
        return options[rng.integers(len(options))]

    stages, columns, features = [], {}, []
    for name, use in zip("abc", rng.permutation(list(VALUES)), strict=True):
        type_name = pick(*VALUES[use])
        seen, awkward = map(list, VALUES[use][type_name])
        columns[name] = (type_name, seen, awkward)
        if type_name not in ("string", "boolean") and rng.random() < 0.4:
            strategy = pick("mean", "mode") if use == "plain" else "mode"
            stages.append(Imputer(inputCol=name, outputCol=(name := f"{name}_filled"), strategy=strategy))
        if use == "indexed":
            handling = pick("error", "skip", "keep")
            stages.append(StringIndexer(inputCol=name, outputCol=(name := f"{name}_index"), handleInvalid=handling))
        if use == "encoded" or (use == "indexed" and rng.random() < 0.7):
            seen[:] = [value for value in seen if value != ""]  # an encoder cannot name its entry
            params = {"handleInvalid": pick("error", "keep"), "dropLast": pick(True, False)}
            stages.append(OneHotEncoder(inputCol=name, outputCol=(name := f"{name}_levels"), **params))
        features.append(name)
    stages.append(VectorAssembler(inputCols=features, outputCol="raw", handleInvalid=pick("error", "skip", "keep")))
    scaler = StandardScaler(inputCol="raw", outputCol="features", withMean=pick(True, False), withStd=pick(True, False))
    stages.append(pick(scaler, VectorAssembler(inputCols=["raw"], outputCol="features")))
    last = pick(LinearRegression(), LogisticRegression(), GeneralizedLinearRegression(family="poisson"))
    return [*stages, last.setRegParam(0.1)], columns


def frame_of(spark, columns, rows):
    """The rows are in the plan itself, which spares Spark its Python workers."""

    def literal(value, type_name):
        text = "NULL" if value is None else f"CAST(X'{str(value).encode().hex()}' AS STRING)"
        return f"CAST({text} AS {type_name})"

    types = [type_name for type_name, *_ in columns.values()]
    tuples = ", ".join(f"({', '.join(map(literal, row, types))})" for row in rows)
    return spark.sql(f"SELECT * FROM VALUES {tuples} AS t({', '.join(columns)})")


def by_pipeline(fitted, frame):
    """Of one row. It is NaN if the row is dropped."""
    is_classifier = fitted.stages[-1].hasParam("probabilityCol")
    try:
        output = vector_to_array("probability")[1] if is_classifier else "prediction"
        found = fitted.transform(frame).select(output).collect()
    except (PySparkException, Py4JJavaError):
        return REFUSED
    return found[0][0] if found else NAN


def in_python(local, data):
    try:
        return np.ravel(local.predict(data)).item()
    except InputError:
        return REFUSED


def in_sqlite(local, row):
    with sqlite3.connect(":memory:") as database:
        given = ", ".join(f"? AS {name}" for name in row)
        values = [float(value) if isinstance(value, Decimal) else value for value in row.values()]
        return database.execute(f"SELECT {local.to_sql('ansi')} FROM (SELECT {given})", values).fetchone()[0]


def assert_same(found, expected, context):
    if expected != REFUSED:
        expected = pytest.approx(expected, abs=1e-12, rel=1e-10, nan_ok=True)
    assert found == expected, context


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("seed", range(16))
def test_every_route_gives_the_pipelines_answer(spark, tmp_path, seed):
    rng = np.random.default_rng(seed)
    stages, columns = random_pipeline(rng)
    usual = [[values[at] for at in rng.permutation(31) % len(values)] for _, values, _ in columns.values()]
    training = frame_of(spark, {**columns, "label": ("int",)}, zip(*usual, rng.integers(2, size=31), strict=True))
    fitted = Pipeline(stages=stages).fit(training.coalesce(1))
    LocalModel.from_pipeline(fitted).save(tmp_path / "local")
    local = LocalModel.load(tmp_path / "local")

    first = {name: values[0] for name, (_, values, _) in columns.items()}
    rows = [{**first, name: value} for name, (_, seen, new) in columns.items() for value in [*seen[1:], *new, None]]
    table = pa.Table.from_pylist(rows, pa.schema({name: TYPES[column[0]] for name, column in columns.items()}))
    in_spark = frame_of(spark, columns, map(dict.values, rows)).selectExpr(local.to_sql()).collect()
    in_duckdb = duckdb.from_arrow(table).select(local.to_sql("ansi")).fetchall()
    for at, row in enumerate(table.to_pylist()):
        expected = by_pipeline(fitted, frame_of(spark, columns, [rows[at].values()]))
        for data in (row, {name: [value] for name, value in row.items()}, table.slice(at, 1)):
            assert_same(in_python(local, data), expected, data)
        by_sql = {"Spark": in_spark[at][0], "DuckDB": in_duckdb[at][0]}
        if not any(value != value for value in row.values()):  # pandas and SQLite cannot tell NaN from a null
            assert_same(in_python(local, table.to_pandas().iloc[[at]]), expected, ("pandas", row))
            if "-0.0" not in map(str, row.values()):  # which SQLite writes without its sign
                by_sql["SQLite"] = in_sqlite(local, row)
        for route, found in by_sql.items():
            assert_same(NAN if found is None else found, NAN if expected == REFUSED else expected, (route, row))
