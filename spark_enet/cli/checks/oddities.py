"""Notes on number columns, from some of a table's rows: a code for a missing value, and the label in disguise."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy  # it loads `stats` on first use

from spark_enet.core.data.matrices import Array
from spark_enet.sources.binding import with_source
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.glimpse import glimpse

MOST_COLUMNS = 200
FEWEST_CODES, LEAST_SHARE = 5, 0.02  # rows that hold the code, and their share of all
FEWEST_OTHERS = 10  # different values; with fewer, -1 may be a step of a scale
FEWEST_ROWS, SAME_ORDER = 20, 0.9995  # the second is a rank correlation, which rounding keeps under 1
_NINES = re.compile(r"-?9(\.?9){2,}")


def notes(data: Any, roles: Roles) -> Iterator[str]:
    """`data` is what was fitted."""
    if roles.vector or not (features := roles.numbers[:MOST_COLUMNS]):
        return
    with_gaps = Roles(tuple(features), False, roles.label, skip_invalid=True, impute=True)
    columns = dict(zip([*features, roles.label], with_source(glimpse, data, with_gaps, direct=True).T, strict=True))
    for name, values in columns.items():
        present = values[np.isfinite(values)]
        if (code := _missing_code(present)) is not None:
            yield (
                f"Column {name!r} holds {code:.10g} in about {np.mean(present == code):.0%} of the rows, apart from "
                f"all its other values. If that means missing, pass --na-values={code:.10g} with --handle-invalid. "
                "List any other words for missing there too, such as NA."
            )
    for name in features:
        if _moves_with(columns[name], columns[roles.label]):
            yield (
                f"Column {name!r} follows the label almost exactly, as the label in other units would. If it is not "
                "known before the label is, leave it out with --exclude."
            )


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
