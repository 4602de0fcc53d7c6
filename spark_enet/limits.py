"""How wide a table may be. docs/limits.md has the memory that each limit takes."""

from spark_enet.errors import ColumnFault, TooWide

DENSE_FEATURES = 10_000  # up to here the driver can factor a p by p matrix
MAX_FEATURES = 200_000
MAX_LEVELS = 100_000
MAX_NONZEROS = 30_000_000  # in the upper triangle of a Gram matrix of more than DENSE_FEATURES

_WAY_OUT = (
    "Select or hash the features down; or fit a DataFrame of vectors with spark_enet.LinearRegression, which hands "
    "such a table to Spark's l-bfgs solver."
)


def check_width(width: int, *, sparse: bool = False) -> None:
    if width > (limit := MAX_FEATURES if sparse else DENSE_FEATURES):
        kind = "sparse" if sparse else "dense"
        raise TooWide(f"There are {width:,} features, and for {kind} rows the limit is {limit:,}. {_WAY_OUT}")


def check_nonzeros(width: int, count: float) -> None:
    if width > DENSE_FEATURES and count > MAX_NONZEROS:
        raise TooWide(
            f"Of the {width:,} features, more than {MAX_NONZEROS:,} pairs occur together in some row, which is the "
            f"limit on the Gram matrix's non-zeros above {DENSE_FEATURES:,} features. {_WAY_OUT}"
        )


def check_levels(column: str, levels: list[str]) -> None:
    if len(levels) > MAX_LEVELS:
        raise ColumnFault(
            f"Column {column!r} has more than {MAX_LEVELS:,} levels (such as {levels[0][:40]!r}), which is the limit. "
            "If it is an id, leave it out (--exclude); otherwise group its rare levels."
        )
