"""The columns that a fit reads, and the check that every row passes, whatever its source."""

from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.blocks import Array, Block, Matrix, dense
from spark_enet.errors import InputError
from spark_enet.results.encoding import Features


@dataclass
class Tally:
    """The rows that a scan read, and those of them that it did not use."""

    read: int = 0
    skipped: int = 0
    weightless: int = 0

    @property
    def used(self) -> int:
        return self.read - self.skipped - self.weightless

    def add(self, other: "Tally") -> None:
        self.read += other.read
        self.skipped += other.skipped
        self.weightless += other.weightless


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

    @property
    def scalars(self) -> list[str]:
        """The columns that follow the features in a packed row."""
        return [self.label, *(name for name in (self.weight, self.fold) if name is not None)]


@dataclass(frozen=True)
class Columns:
    roles: Roles
    features: Features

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
        column = self.features.describe(index) if index < row.width else repr(self.roles.scalars[index - row.width])
        found = "a null or NaN" if np.isnan(values[index]) else f"the value {values[index]:g}"
        return InputError(
            f"Column {column} holds {found}. Fill or filter such rows, or set handleInvalid='skip' "
            "(--handle-invalid skip) to leave them out and count them."
        )
