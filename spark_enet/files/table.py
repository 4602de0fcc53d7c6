"""An opened input."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from pyspark.sql import DataFrame

from spark_enet.errors import InputError, first_line, nearest
from spark_enet.files.names import folded
from spark_enet.sources.delta import DeltaSource


class Table(ABC):
    """`columns` maps each name, in file order, to "number", "text", "vector" or "other"."""

    def __init__(self, format: str, location: str, columns: dict[str, str], summary: str) -> None:
        self.format = format
        self.location = location
        self.columns = columns
        self.summary = summary
        self.delta: DeltaSource | None = None  # the same rows, at one version, where no connector reads them
        self.parsed_from_text = format in ("csv", "json", "libsvm")

    def resolve(self, name: str) -> str:
        """The column that `name` means, whatever its letter case and surrounding spaces."""
        if name in self.columns:
            return name
        for column in self.columns:
            if folded(column) == folded(name):
                return column
        raise InputError(f"{self.location} has no column {name!r}. {nearest(name, self.columns)}")

    def frame(
        self, numbers: Sequence[str] = (), texts: Sequence[str] = (), width: int | None = None, verbatim: bool = False
    ) -> DataFrame:
        """All columns of the rows that meet --where.

        `numbers` must be numeric and `texts` come as trimmed strings. The other columns come as detected or, from
        CSV and JSON with `verbatim`, as the strings that were written, which can neither fail nor be rounded.
        `width` is the length of libsvm's vectors. A bad value fails the action that first uses it.
        """
        as_numbers, as_texts = {self.resolve(name) for name in numbers}, {self.resolve(name) for name in texts}
        if both := as_numbers & as_texts:
            raise InputError(f"Column {min(both)!r} cannot be both a number and a category.")
        for name in sorted(as_numbers | as_texts):
            if self.columns[name] == "vector":
                raise InputError(f"Column {name!r} holds vectors, where a single value is needed.")
        return self._frame(as_numbers, as_texts, width, verbatim)

    @abstractmethod
    def _frame(self, numbers: set[str], texts: set[str], width: int | None, verbatim: bool) -> DataFrame: ...


def filtered(frame: DataFrame, where: str | None) -> DataFrame:
    if where is None:
        return frame
    try:
        kept = frame.where(where)
        _ = kept.schema  # Spark Connect analyses a plan only when asked.
    except Exception as error:
        raise InputError(
            f"--where {where!r} is not a valid condition: {first_line(error).split('SQLSTATE')[0].strip()} "
            "Write text in 'single quotes' and odd column names in `backticks`."
        ) from None
    return kept
