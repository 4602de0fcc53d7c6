"""The one copy of a sample that all its losses share. A fit makes a loss for each penalty, fold and pass."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.centered import AnyCentered, Centered, rough_center
from spark_enet.core.data.matrices import Array, Matrix, is_by_column, is_dense
from spark_enet.core.sampling.draws import Draws

# A smaller sample is not cut by fold, and each fold copies it. Its pieces would be too short to be quick.
SHARED_BYTES = 16 << 20


@dataclass(frozen=True)
class Piece:
    """Some rows' features less the sample's `shift`, and the same rows about its center."""

    x: Matrix
    centered: AnyCentered


@dataclass(frozen=True)
class CenteredDraws(Draws):
    """Draws in another order, whose `rows` have no features. The `pieces` hold those, end to end.

    The rows of a piece were all sure to be drawn, or none was. If `by_fold`, they are also of one fold. So those
    subsets need no copy. Dense features are kept only about their center, which is then the `shift`.
    """

    pieces: Sequence[Piece]
    shift: Array
    by_fold: bool

    @classmethod
    def of(cls, draws: Draws) -> CenteredDraws:
        rows = draws.rows.mixed
        center = rough_center(rows.take(slice(None, None, max(len(rows) // 65, 1))))
        kinds = (draws.finite_population_correction <= 0).astype(int)
        by_fold = rows.fold is not None and rows.nbytes > SHARED_BYTES
        if rows.fold is not None and by_fold:
            kinds += 2 * rows.fold
        size = len(next(rows.split()))
        groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        runs = [group[start : start + size] for group in groups for start in range(0, len(group), size)]
        bare = replace(draws, rows=rows.with_features(np.empty((len(rows), 0)))).take(np.concatenate(runs))
        pieces = [_piece(rows, run, center) for run in runs]
        shift = center[:-1] if is_dense(rows.x) else np.zeros(rows.width)
        return cls(bare.rows, bare.probability, bare.expected, bare.replacement, pieces, shift, by_fold)

    @property
    def _starts(self) -> Array:
        return np.cumsum([0, *(piece.x.shape[0] for piece in self.pieces)])

    def where(self, holds: Array) -> CenteredDraws:
        """The rows for which that is true. It must be alike for all the rows of a piece."""
        kept, pieces = self.take(np.flatnonzero(holds)), list(compress(self.pieces, holds[self._starts[:-1]]))
        return replace(self, rows=kept.rows, probability=kept.probability, expected=kept.expected, pieces=pieces)

    def blocks(self) -> Iterator[tuple[Block, AnyCentered]]:
        """Each piece with its labels and weights."""
        for piece, start in zip(self.pieces, self._starts, strict=False):
            yield self.rows.take(slice(start, start + piece.x.shape[0])).with_features(piece.x), piece.centered


def _piece(rows: Block, chosen: Array, center: Array) -> Piece:
    """Features that lie by column stay so, since narrow ones are quicker to multiply that way."""
    x = rows.x.T.take(chosen, axis=1).T if is_by_column(rows.x) else rows.x[chosen]
    centered = Centered.of(Block(x, rows.y[chosen]), center)
    return Piece(centered.z[:, :-1] if isinstance(centered, Centered) else x, centered)
