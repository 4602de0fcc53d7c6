"""The rows that a deletion vector takes out of a file, in a form that is small enough to broadcast."""

import zlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spark_enet.core.data.matrices import Array


@dataclass(frozen=True)
class Deletions:
    """A bit for each row, set if the row is deleted; compressed."""

    bits: bytes

    @classmethod
    def of(cls, kept: Array) -> "Deletions":
        return cls(zlib.compress(np.packbits(~kept).tobytes(), 1))

    def kept(self, row_groups: tuple[int, ...]) -> list[Array]:
        """A mask for each row group of these lengths. Rows beyond the vector's end stay."""
        return _masks(self.bits, row_groups)


@lru_cache(maxsize=1)  # a task reads the pieces of a file one after another
def _masks(bits: bytes, row_groups: tuple[int, ...]) -> list[Array]:
    deleted = np.unpackbits(np.frombuffer(zlib.decompress(bits), np.uint8), count=sum(row_groups))
    return np.split(deleted == 0, np.cumsum(row_groups)[:-1])
