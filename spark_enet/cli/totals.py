"""A spreadsheet's row of totals is a row like any other to a reader, and an outlier that rules the fit."""

from collections.abc import Sequence

from pyspark.sql import DataFrame

from spark_enet import sql
from spark_enet.files.names import shown
from spark_enet.files.table import Table

SPREADSHEET_ROWS = 1 << 20
MOST_COLUMNS = 8
ROUNDING = 2e-3  # a total is summed before its terms are rounded for display


def total_row(table: Table, fitted: DataFrame, numbers: Sequence[str]) -> str | None:
    """A warning for a row that, in two columns or in the only one, holds the sum of all the others."""
    numbers = numbers[:MOST_COLUMNS]
    names = [f"nanvl({sql.SPARK.as_double(sql.name(name))}, NULL)" for name in numbers]
    figures = fitted.selectExpr(*(f"array(sum({n}), min({n}), max({n}), count_if({n} != 0))" for n in names)).first()
    matches = [
        f"int(coalesce(abs({name} - {sql.number(total / 2)}) <= {sql.number(ROUNDING * abs(total))}, false))"
        for name, (total, low, high, filled) in zip(names, figures or (), strict=True)
        if filled > 3 and min(abs(low - total / 2), abs(high - total / 2)) < ROUNDING * abs(total)
    ]
    least = min(2, len(names))
    if len(matches) < least:
        return None
    row = table.frame(numbers, verbatim=True).where(f"{' + '.join(matches)} >= {least}").first()
    if row is None:
        return None
    cells = ", ".join("" if cell is None else f"{cell:.10g}" if isinstance(cell, float) else str(cell) for cell in row)
    return (
        f"The row {shown(cells)} holds the sums of the other rows, as a spreadsheet's total does, and it was fitted "
        "with them. Delete it, or leave it out with --where."
    )
