"""Arrays in memory as a table: the same pipeline, with no JVM."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array, Density, dense
from spark_enet.core.streams import stream
from spark_enet.errors import InputError
from spark_enet.results.encoding import Features
from spark_enet.sources.base import (
    Parts,
    Portion,
    Reading,
    RowCount,
    Scan,
    ScanResult,
    T,
    TaskRows,
    density_of,
    merge_messages,
    run_task,
)
from spark_enet.sources.columns.coding import Raw
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.columns.schema import NUMBER, Field, Schema
from spark_enet.sources.columns.validation import Columns


class ArraySource:
    """A matrix `x` (dense or scipy sparse) and labels `y`, with optional weights, offsets and cross-validation folds.

    `partitions` is a number of even partitions, or a list of the rows in each; by default there is one. Of an
    estimator's column params only categoricalCols plays a part: it takes the `names` of columns of whole numbers.
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        weights: Any = None,
        *,
        names: Sequence[str] | None = None,
        folds: Any = None,
        offsets: Any = None,
        partitions: int | Sequence[int] | None = None,
    ) -> None:
        try:
            x = sparse.csr_matrix(x, dtype=float) if sparse.issparse(x) else np.asarray(x, dtype=float)
            vectors = [None if v is None else np.ascontiguousarray(v, dtype=float) for v in (weights, folds, offsets)]
            self.rows = Block(x, np.ascontiguousarray(y, dtype=float), *vectors[:2], offset=vectors[2])
        except (TypeError, ValueError) as error:
            raise InputError(f"ArraySource takes arrays of numbers: {error}") from None
        if x.ndim != 2 or any(v is not None and v.shape != x.shape[:1] for v in (self.rows.y, *vectors)):
            raise InputError(
                f"x must be a matrix, and y, weights, offsets and folds have a value a row; x has shape {x.shape}."
            )
        if sparse.issparse(x):
            x.sum_duplicates()
        self.features = Features.plain([f"x{j}" for j in range(x.shape[1])] if names is None else names)
        if self.features.width != x.shape[1]:
            raise InputError(f"There are {self.features.width} names for the {x.shape[1]} columns of x.")
        self.bounds = _partition_bounds(1 if partitions is None else partitions, len(self.rows))

    def bind(
        self,
        *,
        skip_invalid: bool = False,
        folds: int = 0,
        asked: Roles | None = None,
        features: Features | None = None,
    ) -> BoundArrays:
        """Of the roles `asked` for, only `impute` counts, and the categorical columns if x names any."""
        rows, names = self.rows if folds else replace(self.rows, fold=None), self.features.columns
        weight, fold = None if rows.w is None else "weights", None if rows.fold is None else "folds"
        roles = Roles(names, False, "y", weight, (), fold, folds, skip_invalid, impute=bool(asked and asked.impute))
        if rows.offset is not None:
            roles = replace(roles, offset="offsets")
        elif asked and (asked.offset or asked.exposure):
            raise InputError("There is an offset to add, and the arrays have none. Use ArraySource(x, y, offsets=...).")
        if features is not None and features.levels and len(names) == len(features.columns) != features.width:
            roles = replace(roles, features=features.columns, categorical=tuple(features.levels))
            return BoundArrays(Columns(roles, features), rows, self.bounds.tolist())
        if features is not None and features.width != len(names):
            raise InputError(f"x has {len(names)} columns, but the model has {features.width} features.")
        if (
            features is None
            and asked
            and asked.categorical
            and (asked.features == names or set(asked.categorical) & set(names))
        ):
            table = Schema(Field(name, NUMBER, "double") for name in names)
            roles = table.resolve_features(replace(roles, categorical=asked.categorical, reference=asked.reference))
        own = self.features if features is None else replace(self.features, means=features.means)
        return BoundArrays(Columns(roles, own), rows, self.bounds.tolist(), names)


@dataclass(frozen=True)
class BoundArrays:
    """`names` are those of the columns of x, where a scan may read only some."""

    columns: Columns
    rows: Block
    bounds: list[int]
    names: Sequence[str] = ()
    how = Reading("arrays")
    cores = 1
    can_prune_columns = True

    @property
    def density(self) -> Density:
        return density_of(self.columns) if self.columns.roles.categorical else Density.of(self.rows.x)

    def reading(self, columns: Columns) -> BoundArrays:
        return replace(self, columns=columns)

    def _blocks(self, rows: Block) -> Iterator[Block]:
        roles = self.columns.roles
        if not roles.categorical or not len(rows):
            return rows.split()
        column = dict(zip(self.names or roles.features, dense(rows.x).T, strict=True))
        scalars = [each for each in (rows.y, rows.w, rows.offset, rows.fold) if each is not None]
        categories = [_whole_numbers(column[name], name) for name in roles.categories]
        return self.columns.coded([Raw([*(column[name] for name in roles.numbers), *scalars], categories)])

    def parts(self) -> Parts:
        return Parts(len(self.bounds) - 1, np.diff(self.bounds).tolist(), stored_rows=len(self.rows))

    def count(self) -> RowCount:
        return RowCount(len(self.rows), scanned=False)

    def scan(self, job: Scan[T], stage: str, sample: Portion | None = None) -> ScanResult[T]:
        def messages() -> Iterator[Any]:
            for partition, (start, stop) in enumerate(zip(self.bounds, self.bounds[1:], strict=False)):
                if sample and not sample.chance(partition):
                    continue
                rows = self.rows.take(slice(start, stop))
                if sample is not None:
                    chosen = stream(sample.seed, "sample", partition).random(len(rows)) < sample.chance(partition)
                    rows = rows.take(np.flatnonzero(chosen))
                yield from run_task(job, TaskRows([(partition, self._blocks(rows))]), self.columns)

        return merge_messages(job, messages())


def _partition_bounds(partitions: Any, rows: int) -> Array:
    """Where each partition starts, and where the last one ends."""
    with suppress(TypeError, ValueError):
        given = np.asarray(partitions)
        are_counts = given.dtype.kind in "iuf" and (given >= 0).all() and (given % 1 == 0).all()
        if are_counts and given.ndim == 0 and given > 0:
            return np.arange(int(given) + 1) * rows // int(given)
        if are_counts and given.ndim == 1 and given.sum() == rows:
            return np.append(0, np.cumsum(given)).astype(int)
    raise InputError(
        f"partitions must be a number of partitions, or row counts that add up to the {rows:,} rows of x; "
        f"not {partitions!r:.80}."
    )


def _whole_numbers(values: Array, name: str) -> pa.Array:
    try:
        return pa.array(values, from_pandas=True).cast(pa.int64())
    except pa.ArrowInvalid:
        raise InputError(f"Column {name!r} (categoricalCols) must hold whole numbers, or NaN.") from None
