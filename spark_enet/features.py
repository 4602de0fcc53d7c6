"""Which columns a model reads, and the features that they become."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from spark_enet.errors import InputError

MAX_FEATURES = 10_000
MAX_LEVELS = 1_000


@dataclass(frozen=True)
class Features:
    """Plain `columns`, of which those in `levels` are one-hot encoded; or, if `vector`, one vector or array column."""

    columns: tuple[str, ...]
    names: tuple[str, ...]
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    vector: bool = False

    def __post_init__(self) -> None:
        check_width(len(self.names))
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"The feature {repeated[0]!r} appears twice. List each column once, or rename one.")

    @classmethod
    def plain(cls, columns: Sequence[str], levels: Mapping[str, Sequence[str]] | None = None) -> Features:
        levels = levels or {}
        names = []
        for column in columns:
            names += [f"{column}={level}" for level in levels[column]] if column in levels else [column]
        return cls(tuple(columns), tuple(names), {column: tuple(found) for column, found in levels.items()})

    @classmethod
    def packed(cls, column: str, width: int, known: Mapping[int, str] | None = None) -> Features:
        check_width(width)
        names = [(known or {}).get(index, f"{column}_{index}") for index in range(width)]
        counts = Counter(names)
        unique = (name if counts[name] == 1 else f"{name}_{index}" for index, name in enumerate(names))
        return cls((column,), tuple(unique), vector=True)

    @property
    def width(self) -> int:
        return len(self.names)

    def spans(self) -> dict[str, slice]:
        """Where each plain column's features lie."""
        spans, start = {}, 0
        for column in self.columns:
            stop = start + (len(self.levels[column]) if column in self.levels else 1)
            spans[column], start = slice(start, stop), stop
        return spans

    def describe(self, index: int) -> str:
        """The column behind a feature, as an error should name it."""
        if self.vector:
            return f"{self.columns[0]!r} (at {self.names[index]!r})"
        return next(repr(column) for column, span in self.spans().items() if span.start <= index < span.stop)


def check_width(width: int) -> None:
    if width > MAX_FEATURES:
        raise InputError(
            f"There are {width:,} features and the limit is {MAX_FEATURES:,}, as the driver factors a p by p matrix. "
            "Select or hash the features down, or use Spark's LinearRegression with solver='l-bfgs'."
        )
    if width == 0:
        raise InputError("There are no features. Name at least one feature column.")
