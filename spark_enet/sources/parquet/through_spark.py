"""A source's rows as Spark's own reader gives them, for where pyarrow cannot get at the files."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_enet import sql
from spark_enet.errors import InputError, Unreachable, first_line
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.parquet.extents import ORDERS
from spark_enet.sources.spark.dataframe import schema_of

_COMPARISONS = {**ORDERS, "!=": operator.ne}


def read_instead(reason: Unreachable, read: Callable[[], DataFrame], filter: Any) -> DataFrame:
    """The frame that `read` gives, less the rows that fail the source's `filter`. Spark takes only tuples."""
    if filter is not None and not isinstance(filter, list):
        raise InputError(
            f"{reason.cause}. Spark might read it, but takes no pyarrow expression. Give the filter as tuples."
        )
    try:
        frame = read()
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{reason.cause}. Nor can Spark read it: {first_line(error)} {reason.way_out}") from None
    return frame if filter is None else frame.where(reduce(operator.or_, map(_all_of, filter)))


def _all_of(terms: Sequence[tuple[str, str, Any]]) -> Column:
    return reduce(operator.and_, (_term(F.col(sql.name(name)), op, value) for name, op, value in terms))


def _term(column: Column, op: str, value: Any) -> Column:
    if op in _COMPARISONS:
        return _COMPARISONS[op](column, F.lit(value))
    among = column.isin(value) if value else F.lit(False)
    return column.isNotNull() & (among if op == "in" else ~among)


def with_trimmed_levels(frame: DataFrame, roles: Roles) -> DataFrame:
    """As `trim` has them: without blanks round them, and missing if nothing else is left."""
    known = schema_of(frame)
    texts = [name for name in known.resolve(roles).categorical if dict(frame.dtypes)[name] == "string"]
    return frame.withColumns({name: F.expr(f"nullif({sql.SPARK.trim(sql.name(name))}, '')") for name in texts})
