"""Notes on number columns, from a table's first rows: a code for a missing value, and the label in disguise."""

import re
from collections.abc import Iterator

import numpy as np
import scipy  # it loads `stats` on first use
from pyspark.sql import DataFrame

from spark_enet import sql
from spark_enet.core.data.matrices import Array
from spark_enet.runtime.session import named_stage
from spark_enet.sources.columns.roles import Roles

MOST_CELLS, MOST_COLUMNS = 100_000, 200
FEWEST_CODES, LEAST_SHARE = 5, 0.02  # rows that hold the code, and their share of all
FEWEST_OTHERS = 10  # different values; with fewer, -1 may be a step of a scale
FEWEST_ROWS, SAME_ORDER = 20, 0.9995  # the second is a rank correlation, which rounding keeps under 1
_NINES = re.compile(r"-?9(\.?9){2,}")


def notes(frame: DataFrame, roles: Roles) -> Iterator[str]:
    if roles.vector:
        return
    features = roles.numbers[:MOST_COLUMNS]
    columns = _first_rows(frame, [roles.label, *features])
    for name, values in columns.items():
        present = values[np.isfinite(values)]
        if (code := _missing_code(present)) is not None:
            yield (
                f"Column {name!r} holds {code:.10g} in {np.mean(present == code):.0%} of its first rows, apart from "
                f"all its other values. If that means missing, pass --na-values={code:.10g} with --handle-invalid."
            )
    for name in features:
        if _moves_with(columns[name], columns[roles.label]):
            yield (
                f"Column {name!r} follows the label almost exactly, as the label in other units would. If it is not "
                "known before the label is, leave it out with --exclude."
            )


def _first_rows(frame: DataFrame, names: list[str]) -> dict[str, Array]:
    doubles = frame.selectExpr(*(sql.SPARK.as_double(sql.name(name)) for name in names))
    with named_stage(frame.sparkSession, "first rows"):
        rows = doubles.head(MOST_CELLS // len(names))
    return dict(zip(names, np.array(rows, dtype=float).reshape(-1, len(names)).T, strict=True))


def _missing_code(values: Array) -> float | None:
    """A common value that is the column's only negative one; or that is all nines, and far from the others."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= FEWEST_OTHERS:
        return None
    for end, others in ((0, distinct[1:]), (-1, distinct[:-1])):
        code = float(distinct[end])
        is_common = counts[end] >= max(FEWEST_CODES, LEAST_SHARE * len(values))
        is_far = np.abs(others - code).min() > np.ptp(others)
        if is_common and (code < 0 <= others.min() or (is_far and _NINES.fullmatch(f"{code:.10g}"))):
            return code
    return None


def _moves_with(feature: Array, label: Array) -> bool:
    """By ranks, so that one outlier in both does not decide."""
    both = np.isfinite(feature) & np.isfinite(label)
    if both.sum() <= FEWEST_ROWS or not np.ptp(feature[both]) or not np.ptp(label[both]):
        return False
    ranks = [scipy.stats.rankdata(each[both]) for each in (feature, label)]
    return bool(abs(np.corrcoef(*ranks)[0, 1]) > SAME_ORDER)
