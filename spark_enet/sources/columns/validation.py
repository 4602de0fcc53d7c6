"""The columns that a fit reads, and the check that every row passes, whatever its source."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from spark_enet.core.data import missing
from spark_enet.core.data.blocks import Block
from spark_enet.core.data.copies import CopyCounter
from spark_enet.core.data.folds import Folds, digest_of_levels, digest_of_numbers
from spark_enet.core.data.label_sample import LabelSample
from spark_enet.core.data.matrices import Array, Matrix, dense
from spark_enet.core.data.moments import combine
from spark_enet.core.families.family import Family, Gaussian
from spark_enet.errors import InputError, InvalidLabel, InvalidValue
from spark_enet.results.encoding import Features
from spark_enet.results.levels import UNSEEN
from spark_enet.sources.columns.coding import Coded, Raw, encode, in_batches, with_missing
from spark_enet.sources.columns.roles import Roles

DENSE_ONE_HOT = 4  # one-hot features are dense up to this many times the columns that they come from


@dataclass
class Tally:
    """The rows that a scan read, and those of them that it did not use. `blamed` counts invalid values by column."""

    read: int = 0
    skipped: int = 0
    weightless: int = 0
    weight_squares: float = 0.0
    blamed: Counter[str] = field(default_factory=Counter)
    labels: LabelSample | None = None  # if the family needs them
    capped: int = 0  # labels beyond the family's largest
    offset_sum: float = 0.0  # weighted
    label_values: frozenset[float] = frozenset()  # all of them, until there are more than two
    partitions: int = 0  # that were read
    learnt: dict[int, Any] = field(default_factory=dict)  # see `TaskRows`

    @property
    def used(self) -> int:
        return self.read - self.skipped - self.weightless

    def add(self, other: "Tally") -> None:
        self.read += other.read
        self.skipped += other.skipped
        self.weightless += other.weightless
        self.weight_squares += other.weight_squares
        self.blamed.update(other.blamed)
        self.labels = combine([self.labels, other.labels])
        self.capped += other.capped
        self.offset_sum += other.offset_sum
        self.partitions += other.partitions
        self.learnt.update(other.learnt)
        if len(self.label_values) <= 2:
            self.label_values |= other.label_values

    def note_labels(self, y: Array) -> None:
        if len(self.label_values) <= 2:
            low, high = float(y.min()), float(y.max())
            self.label_values |= {low, high, *y[(y > low) & (y < high)][:1].tolist()}


@dataclass(frozen=True)
class Columns:
    """Until a scan has found the levels, `features` has none. After it they are `complete`, as a model's are not.

    Likewise the means to impute: until they are known, a missing number stays in its row.
    """

    roles: Roles
    features: Features
    complete: bool = False
    folds: Folds | None = None
    family: Family = field(default_factory=Gaussian)

    @property
    def levels_unknown(self) -> bool:
        return bool(self.roles.categorical) and not self.features.levels

    @property
    def fills(self) -> bool:
        return self.roles.impute or self.features.fills

    def coded(self, pieces: Iterable[Raw], *, trim: bool = False) -> Iterator[Block]:
        """A `Coded` block for each batch of the reader's rows."""
        count = len(self.roles.numbers)
        for batch in in_batches(pieces):
            floats = list(zip(*(piece.floats for piece in batch), strict=True))
            x = np.empty((sum(map(len, floats[0])), len(self.roles.features)), order="F")
            for at in range(count):
                np.concatenate(floats[at], out=x[:, at])
            levels = []
            for at, chunks in enumerate(zip(*(piece.categories for piece in batch), strict=True)):
                codes, found = encode(chunks, trim=trim)
                x[:, count + at], found = with_missing(codes, found) if self.fills else (codes, found)
                levels.append(found)
            block = self.block(x, np.array([np.concatenate(chunks) for chunks in floats[count:]]).T)
            batch.clear()
            del floats, chunks
            yield Coded(x, block.y, block.w, block.fold, levels, offset=block.offset)

    def with_folds(self, partition: int, blocks: Iterable[Block]) -> Iterator[Block]:
        """A partition's blocks, as the reader gave them. Every scan sees those alike, whatever it has learnt so far."""
        if self.folds is None or self.roles.fold is not None:
            yield from blocks
            return
        counter = CopyCounter()
        for block in filter(len, blocks):
            origin = np.full(1, partition, dtype=np.uint64) if block.origin is None else block.origin
            yield replace(block, fold=self.folds.of_rows(block, self._digest(block), origin, counter), origin=None)

    def _digest(self, block: Block) -> Array:
        if not isinstance(block, Coded):
            return digest_of_numbers(block.x, self.features.names)
        count = len(self.roles.numbers)
        digest = digest_of_numbers(block.x[:, :count], self.roles.numbers)
        for column, levels, codes in zip(self.roles.categories, block.levels, block.x[:, count:].T, strict=True):
            digest += digest_of_levels(codes, Features.level_names(column, levels))
        return digest

    def expanded(self, block: Block) -> Iterator[Block]:
        """A clean block, with its codes as one-hot features if the levels are known."""
        if not isinstance(block, Coded) or self.levels_unknown:
            yield block
            return
        features, places = self.features, []
        spans = features.spans()
        for column, levels, codes in zip(self.roles.categories, block.levels, block.codes.T, strict=True):
            known, span = np.array([*map(features.finders[column].code, levels)], dtype=int), spans[column]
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
        roles, columns = self.roles, map(np.ascontiguousarray, scalars.T)
        y = next(columns)
        w, offset, exposure, fold = (
            None if name is None else next(columns) for name in (roles.weight, roles.offset, roles.exposure, roles.fold)
        )
        return Block(x, y, w, fold, offset=offset if exposure is None else self._logarithm(exposure, w))

    def _logarithm(self, exposure: Array, w: Array | None) -> Array:
        """A row of weight zero counts as absent, so its exposure may be zero too."""
        if w is not None:
            exposure = np.where((w == 0) & (exposure <= 0), 1.0, exposure)
        if (wrong := exposure <= 0).any():
            raise InputError(
                f"The exposure column {self.roles.exposure!r} holds {exposure[wrong][0]:g}, and an exposure must be "
                "above 0. Filter such rows out, or mend them."
            )
        return np.log(exposure)

    def packed(self, values: Array) -> Block:
        """The same from one matrix, with the scalars after the features."""
        width = values.shape[1] - len(self.roles.scalars)
        return self.block(values[:, :width], values[:, width:])

    def clean(self, block: Block, tally: Tally) -> Block:
        """The rows that are finite and have weight. Sources turn nulls into NaN."""
        tally.read += len(block)
        if not (valid := _finite_rows(block)).all():
            block = self._without_invalid_rows(block, valid, tally)
        if self.roles.fold is not None and block.fold is not None:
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
        return self._with_checked_labels(block, tally) if len(block) else block

    def _with_checked_labels(self, block: Block, tally: Tally) -> Block:
        """As the family takes them. Under the identity link, an offset is simply taken off the label."""
        family, largest = self.family, self.family.largest_label
        if not (valid := family.is_valid(block.y)).all():
            label = float(block.y[~valid].min())
            raise InvalidLabel(
                f"The label column {self.roles.label!r} holds {label:g}, and the {family.loss_name} takes "
                f"{family.valid_labels}. Filter such rows out, or mend them.",
                label,
            )
        tally.note_labels(block.y)
        if block.offset is not None and family.link.name == "identity":
            block = replace(block, y=block.y - block.offset, offset=None)
        tally.offset_sum += block.offset_sum
        if np.isfinite(largest) and (capped := int(np.count_nonzero(np.abs(block.y) > largest))):
            tally.capped += capped
            block = replace(block, y=np.clip(block.y, -largest, largest))
        if family.needs_label_sample:
            tally.labels = combine([tally.labels, LabelSample.of(block)])
        return block

    def _fold_numbers(self, fold: Array) -> Array:
        wrong = (fold < 0) | (fold >= self.roles.folds) | (fold != np.floor(fold))
        if wrong.any():
            raise InputError(
                f"The fold column {self.roles.fold!r} holds {fold[wrong][0]:g}. With numFolds={self.roles.folds} it "
                f"must hold whole numbers from 0 to {self.roles.folds - 1}."
            )
        return fold.astype(np.int64)

    def _without_invalid_rows(self, block: Block, valid: Array, tally: Tally) -> Block:
        """Missing features are filled, if that is asked for. A row that is still not finite is skipped, or refused."""
        filled = block
        if self.fills:
            filled = replace(block, x=missing.filled(block.x, self._block_means))
            valid = _finite_rows(filled)
        invalid = filled.take(np.flatnonzero(~valid))
        self._refuse_unless_skipped(invalid)
        self._count_skipped(invalid, tally)
        kept = filled if self.features.fills else block  # the scan that finds the means must see the gaps
        return kept.take(np.flatnonzero(valid)) if len(invalid) else kept

    @cached_property
    def _block_means(self) -> Array:
        """A value to fill each column of a block with. They are zeros until the means are known."""
        roles, features = self.roles, self.features
        if features.means is None:
            return np.zeros(self._block_features.width)
        if not roles.categorical:
            return np.array(features.means)
        spans = features.spans()
        return np.append([features.means[spans[name].start] for name in roles.numbers], np.zeros(len(roles.categories)))

    def _refuse_unless_skipped(self, invalid: Block) -> None:
        """Imputing skips only the rows that lack a label, a weight, an offset or a fold."""
        if self.roles.impute:
            invalid = invalid.take(np.flatnonzero(~np.isnan(_scalar_sum(invalid))))
        if len(invalid) and not self.roles.skip_invalid:
            raise self._invalid(invalid.take(slice(1)))

    def _count_skipped(self, invalid: Block, tally: Tally) -> None:
        roles = self.roles
        if roles.vector:
            tally.blamed[roles.features[0]] += int(np.sum(~np.isfinite(invalid.x @ np.ones(invalid.width))))
        else:
            counts, names = missing.not_finite(invalid.x), self._block_features.names
            tally.blamed.update({names[at]: int(counts[at]) for at in np.flatnonzero(counts)})
        for name, values in zip(roles.scalars, _scalars(invalid), strict=False):
            tally.blamed[name] += int(np.sum(~np.isfinite(values)))
        tally.skipped += len(invalid)

    @cached_property
    def _block_features(self) -> Features:
        """Those of a block that has codes in place of one-hot features."""
        roles = self.roles
        return Features.plain([*roles.numbers, *roles.categories]) if roles.categorical else self.features

    def _invalid(self, row: Block) -> InputError:
        """The error for one row, which names its first null or else its largest value."""
        values = np.append(dense(row.x)[0], _scalars(row)[: len(self.roles.scalars)])
        index = int(np.argmax(np.where(np.isnan(values), np.inf, np.abs(values))))
        column = (
            self._block_features.describe(index) if index < row.width else repr(self.roles.scalars[index - row.width])
        )
        found = "a null or NaN" if np.isnan(values[index]) else f"the value {values[index]:g}"
        way_out = "Set handleInvalid='skip' (--handle-invalid skip) to leave such rows out and count them"
        if np.isnan(values[index]):
            way_out += ", or 'impute' to fill a missing feature with its mean"
        return InvalidValue(f"Column {column} holds {found}. {way_out}.")


def _finite_rows(block: Block) -> Array:
    """In one BLAS pass: a NaN or an infinity spreads to its row's sum."""
    with np.errstate(all="ignore"):
        return np.isfinite(block.x @ np.ones(block.width) + _scalar_sum(block))


def _scalars(block: Block) -> list[Array]:
    return [column for column in (block.y, block.w, block.offset, block.fold) if column is not None]


def _scalar_sum(block: Block) -> Array:
    return reduce(np.add, _scalars(block))
