"""Categorical columns on their way from a reader: values become codes, a batch of rows at a time, then features."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from spark_enet.core.data.blocks import Block, stack
from spark_enet.core.data.matrices import Array, Mixed
from spark_enet.results.levels import MISSING, MISSING_TEXTS
from spark_enet.sql import PADDING

BATCH_VALUES = 4 << 20  # each batch pays for its levels, so it must be long


@dataclass(frozen=True)
class Coded(Block):
    """x has the number columns, then the categorical ones as positions in their `levels`, with NaN for a null."""

    levels: Sequence[Sequence[str]] = ()

    @cached_property
    def codes(self) -> Array:
        return self.x[:, self.width - len(self.levels) :].astype(np.int32)

    def one_hot(self, numbers: Array, places: Sequence[Array], width: int) -> Block:
        """Given the number columns' positions among the features, and each level's. A level at -1 sets nothing."""
        indices = np.column_stack([at.astype(np.int32)[codes] for at, codes in zip(places, self.codes.T, strict=True)])
        pointers, indices = np.arange(len(self) + 1) * len(places), indices.ravel()
        light = sparse.csr_matrix(((indices >= 0).astype(float), np.maximum(indices, 0), pointers), (len(self), width))
        light.eliminate_zeros()
        return self.with_features(Mixed(self.x[:, : len(numbers)], numbers, light))


@dataclass(frozen=True)
class Raw:
    """Rows as a reader has them: the number columns and the scalars as floats, and the categorical ones as they are."""

    floats: Sequence[Array]
    categories: Sequence[pa.Array]


def in_batches(pieces: Iterable[Raw]) -> Iterator[list[Raw]]:
    """The same rows, split or joined into batches of about BATCH_VALUES values."""
    held, rows = list[Raw](), 0
    for piece in pieces:
        total = len(piece.floats[0])
        most = max(BATCH_VALUES // (len(piece.floats) + len(piece.categories)), 4 * len(piece.floats))
        for start in range(0, total, most):
            span = slice(start, start + most)
            held.append(Raw([each[span] for each in piece.floats], [each[span] for each in piece.categories]))
            rows += min(most, total - start)
            if rows >= most * 0.75:
                yield held
                held, rows = [], 0
    if held:
        yield held


def encode(chunks: Sequence[pa.Array], *, trim: bool = False) -> tuple[Array, list[str]]:
    """Each value's position among the sorted levels, or NaN; and those, as Spark casts them to text.

    With `trim`, blanks round a value are no part of it, and an empty value is missing.
    """
    parts = [chunk if pa.types.is_dictionary(chunk.type) else pc.dictionary_encode(chunk) for chunk in chunks]
    together = pc.dictionary_encode(pa.concat_arrays([_as_bytes(part.dictionary) for part in parts]))
    texts = [value.decode(errors="surrogateescape") for value in together.dictionary.to_pylist()]
    texts = [text.strip(PADDING) for text in texts] if trim else texts
    levels = sorted(set(texts) - {""} if trim else texts)
    position = {level: code for code, level in enumerate(levels)}
    own = _taken(np.array([position.get(text, np.nan) for text in texts], dtype=float), together.indices)
    tables = np.split(own, np.cumsum([len(part.dictionary) for part in parts])[:-1])
    return np.concatenate([_taken(table, part.indices) for table, part in zip(tables, parts, strict=True)]), levels


def with_missing(codes: Array, levels: Sequence[str]) -> tuple[Array, list[str]]:
    """The same, with a level for what is missing."""
    texts = [MISSING if level.strip(PADDING) in MISSING_TEXTS else level for level in (*levels, "")]
    position = {level: code for code, level in enumerate(sorted(set(texts)))}
    new_codes = np.array([position[text] for text in texts], dtype=float)
    return new_codes[np.nan_to_num(codes, nan=-1).astype(int)], list(position)


def _as_bytes(values: pa.Array) -> pa.Array:
    kinds = pa.types
    is_number = kinds.is_integer(values.type) or kinds.is_boolean(values.type)
    return (values.cast(pa.string()) if is_number else values).cast(pa.large_binary())


def _taken(table: Array, indices: pa.Array) -> Array:
    if not indices.null_count:
        return table[indices.to_numpy()]
    return np.append(table, np.nan)[indices.cast(pa.int64()).fill_null(-1).to_numpy()]


def joined(blocks: Sequence[Block]) -> Block:
    """As `stack`. Coded blocks are recoded to one set of levels: those that their rows have."""
    coded = [block for block in blocks if isinstance(block, Coded)]
    if not coded:
        return stack(blocks)
    rows, levels = stack([block.with_features(block.x.copy()) for block in coded]), []
    for at in range(-len(coded[0].levels), 0):
        texts = np.concatenate([np.array(block.levels[at], dtype=object)[block.codes[:, at]] for block in coded])
        found = sorted(set(texts))
        position = {text: code for code, text in enumerate(found)}
        rows.x[:, at] = [position[text] for text in texts]
        levels.append(found)
    return Coded(rows.x, rows.y, rows.w, rows.fold, levels, offset=rows.offset)
