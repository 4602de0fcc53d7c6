"""The columns that a fit reads, and the check that every row passes, whatever its source."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.blocks import Block
from spark_enet.core.matrices import Array, Matrix, dense
from spark_enet.errors import InputError
from spark_enet.results.encoding import UNSEEN, Features
from spark_enet.sources.coding import Coded, Raw, encode, stretches

MOST_FREQUENT = "most frequent"
DENSE_ONE_HOT = 4  # one-hot features are dense up to this many times the columns that they come from


@dataclass
class Tally:
    """The rows that a scan read, and those of them that it did not use."""

    read: int = 0
    skipped: int = 0
    weightless: int = 0
    weight_squares: float = 0.0

    @property
    def used(self) -> int:
        return self.read - self.skipped - self.weightless

    def add(self, other: "Tally") -> None:
        self.read += other.read
        self.skipped += other.skipped
        self.weightless += other.weightless
        self.weight_squares += other.weight_squares


@dataclass(frozen=True)
class Roles:
    """What the user asked for, before a table's schema has been seen."""

    features: tuple[str, ...]
    vector: bool
    label: str
    weight: str | None = None
    categorical: tuple[str, ...] = ()
    fold: str | None = None
    folds: int = 0
    skip_invalid: bool = False
    reference: tuple[tuple[str, str], ...] = ()  # a categorical column, and its level to leave out

    @property
    def numbers(self) -> list[str]:
        return [name for name in self.features if name not in self.categorical]

    @property
    def categories(self) -> list[str]:
        """In the features' order."""
        return [name for name in self.features if name in self.categorical]

    @property
    def scalars(self) -> list[str]:
        """The columns that follow the features in a packed row."""
        return [self.label, *(name for name in (self.weight, self.fold) if name is not None)]


@dataclass(frozen=True)
class Columns:
    """Until a scan has found the levels, `features` has none. After it they are `complete`, as a model's are not."""

    roles: Roles
    features: Features
    complete: bool = False

    @property
    def levels_unknown(self) -> bool:
        return bool(self.roles.categorical) and not self.features.levels

    def coded(self, pieces: Iterable[Raw], *, trim: bool = False) -> Iterator[Block]:
        count = len(self.roles.numbers)
        for stretch in stretches(pieces):
            floats = list(zip(*(piece.floats for piece in stretch), strict=True))
            x = np.empty((sum(map(len, floats[0])), len(self.roles.features)), order="F")
            for at in range(count):
                np.concatenate(floats[at], out=x[:, at])
            levels = []
            for at, chunks in enumerate(zip(*(piece.categories for piece in stretch), strict=True)):
                x[:, count + at], found = encode(chunks, trim=trim)
                levels.append(found)
            block = self.block(x, np.array([np.concatenate(chunks) for chunks in floats[count:]]).T)
            stretch.clear()
            del floats, chunks
            yield Coded(x, block.y, block.w, block.fold, levels)

    def expanded(self, block: Block) -> Iterator[Block]:
        """A clean block, with its codes as one-hot features if the levels are known."""
        if not isinstance(block, Coded) or self.levels_unknown:
            yield block
            return
        features, places = self.features, []
        spans = features.spans()
        for column, levels, codes in zip(self.roles.categories, block.levels, block.codes.T, strict=True):
            spellings, span = features.spellings[column], spans[column]
            known = np.array([spellings.get(level, UNSEEN) for level in levels], dtype=int)
            if self.complete and (known[codes] == UNSEEN).any():
                raise InputError(
                    f"Column {column!r} holds a level that the scan for levels did not find, so the input has changed "
                    "or is not deterministic. Write it to a table, or checkpoint it, and fit that."
                )
            places.append(np.where((known >= 0) & (known < span.stop - span.start), span.start + known, -1))
        rows = block.one_hot(
            np.array([spans[name].start for name in self.roles.numbers], dtype=int), places, features.width
        )
        if features.width > DENSE_ONE_HOT * len(spans):
            yield from rows.split()
        else:
            yield from (replace(piece, x=piece.x.toarray()) for piece in rows.split(outputs=features.width))

    def block(self, x: Matrix, scalars: Array) -> Block:
        """A block from features and a matrix with a column for each of `roles.scalars`."""
        y, *rest = (np.ascontiguousarray(column) for column in scalars.T)
        return Block(
            x, y, None if self.roles.weight is None else rest[0], None if self.roles.fold is None else rest[-1]
        )

    def packed(self, values: Array) -> Block:
        """The same from one matrix, with the scalars after the features."""
        width = values.shape[1] - len(self.roles.scalars)
        return self.block(values[:, :width], values[:, width:]).viewing(values[:, : width + 1])

    def clean(self, block: Block, tally: Tally) -> Block:
        """The rows that are finite and have weight. Sources turn nulls into NaN."""
        tally.read += len(block)
        with np.errstate(all="ignore"):
            total = block.x @ np.ones(block.width) + block.y  # one BLAS pass: any NaN or infinity spreads
            for extra in (block.w, block.fold):
                total = total if extra is None else total + extra
        valid = np.isfinite(total)
        if not valid.all():
            if not self.roles.skip_invalid:
                raise self._invalid(block.take(np.flatnonzero(~valid)[:1]))
            tally.skipped += len(block) - int(valid.sum())
            block = block.take(np.flatnonzero(valid))
        if block.fold is not None:
            block = replace(block, fold=self._fold_numbers(block.fold))
        if block.w is not None and not (block.w > 0).all():
            if (block.w < 0).any():
                raise InputError(
                    f"The weight column {self.roles.weight!r} holds {block.w.min():g}. Weights must not be negative: "
                    "filter such rows out, or mend them."
                )
            tally.weightless += len(block) - int(np.count_nonzero(block.w))
            block = block.take(np.flatnonzero(block.w))
        tally.weight_squares += len(block) if block.w is None else float(block.w @ block.w)
        return block

    def _fold_numbers(self, fold: Array) -> Array:
        wrong = (fold < 0) | (fold >= self.roles.folds) | (fold != np.floor(fold))
        if wrong.any():
            raise InputError(
                f"The fold column {self.roles.fold!r} holds {fold[wrong][0]:g}. With numFolds={self.roles.folds} it "
                f"must hold whole numbers from 0 to {self.roles.folds - 1}."
            )
        return fold.astype(np.int64)

    def _invalid(self, row: Block) -> InputError:
        scalars = [column[0] for column in (row.y, row.w, row.fold) if column is not None]
        values = np.append(dense(row.x)[0], scalars)
        index = int(np.argmax(np.where(np.isnan(values), np.inf, np.abs(values))))
        features = (
            Features.plain([*self.roles.numbers, *self.roles.categories]) if self.roles.categorical else self.features
        )
        column = features.describe(index) if index < row.width else repr(self.roles.scalars[index - row.width])
        found = "a null or NaN" if np.isnan(values[index]) else f"the value {values[index]:g}"
        return InputError(
            f"Column {column} holds {found}. Fill or filter such rows, or set handleInvalid='skip' "
            "(--handle-invalid skip) to leave them out and count them."
        )
