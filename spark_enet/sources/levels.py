"""The levels of categorical columns."""

from collections.abc import Mapping, Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_enet import sql
from spark_enet.errors import InputError
from spark_enet.features import MAX_LEVELS, Features
from spark_enet.sources.session import named_stage


def _as_text(column: str) -> str:
    return sql.SPARK.as_text(sql.name(column))


def find_levels(frame: DataFrame, columns: Sequence[str]) -> tuple[int, Mapping[str, list[str]]]:
    """The row count and each column's sorted levels, in one scan. The driver never receives a column of ids."""
    pairs = frame.selectExpr(f"posexplode(array({', '.join(map(_as_text, columns))})) AS (position, level)")
    counts = pairs.groupBy("position", "level").count()
    ranked = counts.selectExpr("*", "row_number() OVER (PARTITION BY position ORDER BY level) AS rank")
    with named_stage(frame.sparkSession, "levels"):
        found = ranked.where(F.col("rank") <= MAX_LEVELS + 2).collect()
    if not found:
        raise InputError("The table is empty: there are no rows to fit. Check its path and any filter.")
    levels: dict[str, list[str]] = {}
    for position, column in enumerate(columns):
        levels[column] = sorted(row.level for row in found if row.position == position and row.level is not None)
        if len(levels[column]) > MAX_LEVELS:
            raise InputError(
                f"Column {column!r} has more than {MAX_LEVELS:,} levels (such as {levels[column][0][:40]!r}), which is "
                "the limit. If it is an id, leave it out (--exclude); otherwise group its rare levels."
            )
        if not levels[column]:
            raise InputError(f"Column {column!r} is null in every row. Leave it out (--exclude).")
    rows = sum(row["count"] for row in found if row.position == 0)
    for column in columns:
        if len(levels[column]) == rows > 20:
            raise InputError(
                f"Column {column!r} has a different level in every row, as an id has. Leave it out (--exclude)."
            )
    return rows, levels


def level_code(column: str, levels: Sequence[str]) -> str:
    """SQL for a value's position among the levels: -1 if it is not one of them, and null for a null."""
    return f"CAST(array_position(array({', '.join(map(sql.text, levels))}), {_as_text(column)}) - 1 AS DOUBLE)"


def is_unseen(features: Features, column: str) -> str:
    return f"{_as_text(column)} NOT IN ({', '.join(map(sql.text, features.levels[column]))})"
