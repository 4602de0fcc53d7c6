"""The options that override detection."""

import codecs
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from spark_enet.errors import InputError, nearest
from spark_enet.results.document import Conventions

FORMATS = ("csv", "json", "libsvm", "parquet", "orc", "delta", "iceberg", "hudi", "table")
BAD_VALUES = ("error", "missing")
SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " ", "\\t": "\t"}
_MARKS = {"point": ".", "comma": ",", "space": " ", "none": ""}
_ONLY_FOR = {
    "encoding": ("csv", "json", "libsvm"),
    "sample_mb": ("csv", "json"),
    "separator": ("csv",),
    "header": ("csv",),
    "skip_rows": ("csv",),
    "unit_rows": ("csv",),
    "multiline": ("csv",),
    "ignore_late_keys": ("json",),
    "zero_based": ("libsvm",),
    "bad_values": tuple(each for each in FORMATS if each != "libsvm"),
}


@dataclass(frozen=True)
class InputOptions:
    """What the user says about the input. None means "detect".

    A model that is to read it brings what is `known` of its training file, and the `levels` of its columns.
    """

    format: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    unit_rows: int | None = None
    multiline: bool | None = None
    na_values: tuple[str, ...] | None = None
    sample_mb: float | None = None
    ignore_late_keys: bool | None = None
    zero_based: bool | None = None
    where: str | None = None
    keep_na: tuple[str, ...] | None = None
    bad_values: str | None = None
    known: Conventions = field(default_factory=Conventions, compare=False)
    levels: Mapping[str, Sequence[str]] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        if self.format not in (None, *FORMATS):
            raise InputError(f"--format is {self.format!r}; it must be one of {', '.join(FORMATS)}.")
        if self.bad_values not in (None, *BAD_VALUES):
            raise InputError(f"--bad-values is {self.bad_values!r}; it must be error or missing.")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise InputError(f"--separator is {self.separator!r}; give one character, or tab or space.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is {self.decimal!r}; it must be point or comma.")
        if self.thousands not in (None, "", ".", ",", " ", "'"):
            raise InputError(f"--thousands is {self.thousands!r}; it must be point, comma, space, ' or none.")
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError(f"--decimal and --thousands are both {self.decimal!r}; they must differ.")
        if min(self.skip_rows or 0, self.unit_rows or 0) < 0:
            raise InputError("--skip-rows and --unit-rows count lines, so they cannot be negative.")
        if self.sample_mb is not None and not 0 < self.sample_mb <= 1024:
            raise InputError(f"--sample-mb is {self.sample_mb}; it must be above 0 and at most 1024.")
        if self.encoding is not None:
            try:
                "a".encode(codecs.lookup(self.encoding).name)
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {self.encoding!r} is unknown. Examples: utf-8, utf-16, cp1252, cp1251, gbk."
                ) from None

    @classmethod
    def of(cls, **given: Any) -> "InputOptions":
        """From values as people type them: `tab` for a separator, `comma` for a mark, `NA,-999` for missing values."""
        for name in given.keys() - FLAGS:
            raise InputError(f"There is no option {name!r}. {nearest(name, FLAGS)}")
        for name, words in (("separator", SEPARATORS), ("decimal", _MARKS), ("thousands", _MARKS)):
            given[name] = words.get(str(given[name]).lower(), given[name]) if given.get(name) is not None else None
        for name in ("na_values", "keep_na"):
            if (value := given.get(name)) is not None:
                listed = value if isinstance(value, list | tuple | set) else str(value).split(",")
                given[name] = tuple(str(word).strip() for word in listed)
        return cls(**given)

    @property
    def markers(self) -> Sequence[str]:
        """The user's own words for a missing value."""
        return self.known.na_values if self.na_values is None else self.na_values

    @property
    def bad_is_missing(self) -> bool:
        """Whether a cell that is no number, in a number column, counts as missing."""
        return (self.bad_values or self.known.bad_values) == "missing"

    @property
    def sample_bytes(self) -> int:
        return math.ceil((self.sample_mb or 1) * 2**20)

    def check_against(self, format: str) -> None:
        """Refuse a flag that would do nothing for `format`."""
        for option, formats in _ONLY_FOR.items():
            if (value := getattr(self, option)) is not None and format not in formats:
                flag = ("--no-" if value is False else "--") + option.replace("_", "-")
                raise InputError(
                    f"{flag} is for {' or '.join(formats)} input, but this input is {format}. "
                    "Leave the flag out, or set --format."
                )


FLAGS = [each.name for each in fields(InputOptions) if each.compare]
