"""Finding the levels of categorical columns. Each batch of rows has its own, and merging makes one set of them.

An exact fit forms its Gram matrices in the same scan. Levels stay sorted, so merging moves features but never swaps
them.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.data.folds import Folds
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import combine
from spark_enet.errors import ColumnFault, InputError, nearest
from spark_enet.limits import check_levels, check_width
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.covariances import SPARSE_GRAM_BYTES, Covariances, PartialCovariances
from spark_enet.results.encoding import Features
from spark_enet.results.levels import FEWEST_IDS, UNSEEN, LevelFinder
from spark_enet.sources.columns.coding import Coded
from spark_enet.sources.columns.roles import MOST_FREQUENT, Roles
from spark_enet.sources.columns.validation import Columns

Levels = Mapping[str, Mapping[str, float]]  # by column, its sorted levels with their weights


@dataclass(frozen=True)
class Found:
    """The levels of some rows and, for an exact fit, their Gram matrices with a feature for each of those levels."""

    levels: Levels
    grams: PartialCovariances | None = None


def _positions(
    columns: Sequence[str], some: Mapping[str, Iterable[str]], among: Mapping[str, Iterable[str]]
) -> tuple[dict[str, Array], int]:
    """Where each column's features lie among those of other levels, or -1; and how many those are."""
    positions, start = {}, 0
    for column in columns:
        at = {level: start + code for code, level in enumerate(among.get(column, [""]))}
        positions[column] = np.array([at.get(level, -1) for level in some.get(column, [""])], dtype=int)
        start += len(at)
    return positions, start


def _moved(found: Found, columns: Sequence[str], levels: Mapping[str, Iterable[str]]) -> PartialCovariances:
    assert found.grams is not None
    positions, width = _positions(columns, found.levels, levels)
    return found.grams.moved(np.concatenate(list(positions.values())), width)


@dataclass(frozen=True)
class FindLevels:
    """The scan for levels. If `with_grams`, it is also the one scan of an exact fit."""

    roles: Roles
    with_grams: bool = False
    folds: Folds | None = None
    sample_rows = 0

    @property
    def task_bytes(self) -> int:
        return SPARSE_GRAM_BYTES * (self.folds.count if self.folds else 1) if self.with_grams else 1 << 20

    def run(self, blocks: Iterable[Coded]) -> Iterator[Found | None]:
        yield self.merge(map(self.of, blocks))

    def of(self, block: Coded) -> Found:
        roles, levels = self.roles, {}
        for column, texts, codes in zip(roles.categories, block.levels, block.codes.T, strict=True):
            weights = np.bincount(codes, block.w, len(texts)).tolist()
            levels[column] = {text: weight for text, weight in zip(texts, weights, strict=True) if weight}
            check_levels(column, list(levels[column]))
        if not self.with_grams:
            return Found(levels)
        at, width = _positions(roles.features, dict(zip(roles.categories, block.levels, strict=True)), levels)
        numbers = np.array([at[name][0] for name in roles.numbers], dtype=int)
        rows = block.one_hot(numbers, [at[name] for name in roles.categories], width)
        check_width(width - len(levels), sparse=True)
        return Found(levels, next(Covariances(width, self.folds, sparse=True).run(rows.split())))

    def merge(self, parts: Iterable[Found | None]) -> Found | None:
        return combine(parts, self._add)

    def _add(self, one: Found, other: Found) -> Found:
        """The levels of both. Each Gram matrix is moved to the features of those, and then they are added."""
        levels = {}
        for column, mine in one.levels.items():
            theirs = other.levels[column]
            check_levels(column, texts := sorted([*mine, *(text for text in theirs if text not in mine)]))
            levels[column] = {text: mine.get(text, 0) + theirs.get(text, 0) for text in texts}
        if not self.with_grams:
            return Found(levels)
        check_width((width := len(self.roles.numbers) + sum(map(len, levels.values()))) - len(levels), sparse=True)
        moved = (_moved(each, self.roles.features, levels) for each in (one, other))
        return Found(levels, Covariances(width, self.folds, sparse=True).merge(moved))


def find_levels(scanner: Scanner) -> None:
    """In a scan that reads the numbers only if they may decide which rows it gets."""
    roles, table = scanner.source.columns.roles, scanner.source
    needs_numbers = roles.skip_invalid or not table.can_prune_columns
    fewer = roles if needs_numbers else replace(roles, features=tuple(roles.categories))
    scanner.source = table.reading(Columns(fewer, Features.plain(fewer.features)))
    found: Found | None = scanner.scan(FindLevels(fewer), "levels")  # type: ignore[arg-type]
    scanner.source = table
    adopt_levels(scanner, found)


def adopt_grams(scanner: Scanner, found: Found | None) -> PartialCovariances:
    """Adopt the levels, and give the Gram matrices without the reference ones."""
    roles, found = scanner.source.columns.roles, adopt_levels(scanner, found)
    assert found.grams is not None
    return _moved(found, roles.features, scanner.source.columns.features.levels) if roles.reference else found.grams


def adopt_levels(scanner: Scanner, found: Found | None) -> Found:
    """From here on, the scanner's table has these features."""
    if found is None:
        raise scanner.no_rows()
    roles = scanner.source.columns.roles
    for column, levels in found.levels.items():
        if len(levels) == scanner.tally.used > FEWEST_IDS:
            raise ColumnFault(
                f"Column {column!r} has a different level in every row, as an id has. Leave it out (--exclude)."
            )
    reference = {column: _reference(column, level, found.levels[column]) for column, level in roles.reference}
    kept = {
        column: [text for text in levels if text != reference.get(column)] for column, levels in found.levels.items()
    }
    features = Features.plain(roles.features, kept, reference)
    check_width(features.width, sparse=True)
    scanner.source = scanner.source.reading(Columns(roles, features, complete=True))
    return found


def _reference(column: str, asked: str, levels: Mapping[str, float]) -> str:
    """The level to leave out, as the table spells it."""
    if asked == MOST_FREQUENT and asked not in levels:
        return max(levels, key=levels.__getitem__)
    texts = list(levels)
    code = LevelFinder(texts).code(asked)
    if code == UNSEEN:
        raise InputError(
            f"referenceLevels leaves out {asked!r}, which is no level of {column!r}. {nearest(asked, texts)}"
        )
    return texts[code]
