"""Row scores: POSP |r| ||M^-1 x||, L-optimal |r| ||x||, and leverage x' M^-1 x."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg, sparse

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.centered import AnyCentered, Centered
from spark_enet.core.data.matrices import Array, Matrix, Mixed, is_dense, spread
from spark_enet.core.linalg import Factor, flat_directions, random_frame
from spark_enet.core.model.scaling import Scaling, residual_vector

# The columns of a score matrix. A row's probability mixes the three, each divided by its own total.
RESIDUAL, LEVERAGE, UNIFORM = range(3)

UNSEEN_ROWS = 0.125  # a column that is constant in the pilot counts as having varied in this many of its rows
HIGH_LEVERAGE = 0.15


@dataclass(frozen=True)
class Unseen:
    """Columns that keep their `values` in a pilot of `rows` rows, so that M knows nothing of them.

    `typical` is an ordinary row's squared norm and leverage.
    """

    columns: Array
    values: Array
    rows: int
    typical: Array


class RunningCounts:
    """How often a task has seen each unseen column vary so far, which gives those rows a leverage of their own.

    A fixed score would either miss a level of three rows, or fill the sketch with a level of three thousand.
    """

    def __init__(self, unseen: Unseen) -> None:
        self.unseen, self.counts, self.rows = unseen, np.full(len(unseen.columns), UNSEEN_ROWS), unseen.rows

    def rescore(self, block: Block, squares: Array) -> None:
        unseen = self.unseen
        varies = self._varies(block.x)
        in_column = np.diff(varies.indptr)
        so_far = np.repeat(self.counts - varies.indptr[:-1], in_column) + np.arange(1, varies.nnz + 1)
        inverse = np.bincount(varies.indices, 1.0 / so_far, len(block))
        rows = np.flatnonzero(inverse)
        leverage = inverse[rows] * (self.rows + rows + 1)
        own = np.outer(unseen.typical, 1.0 + leverage / unseen.typical[1])
        # M sees such a row as lacking its category's other levels. That is ignored, unless the row is extreme as well.
        extreme = squares[1, rows] > 10 * unseen.rows / UNSEEN_ROWS
        squares[:, rows] = own + squares[:, rows] * extreme
        self.counts, self.rows = self.counts + in_column, self.rows + len(block)

    def _varies(self, x: Matrix) -> Matrix:
        """Where the unseen columns differ from their values, by column."""
        columns, values = self.unseen.columns, self.unseen.values
        if is_dense(x):
            return sparse.csc_matrix(x[:, columns] != values)
        mixed = Mixed.of(x)
        chosen = mixed.light[:, columns]
        if (at := np.flatnonzero(np.isin(columns, mixed.columns) | (values != 0))).size:
            numbers = Mixed.of(mixed, np.union1d(mixed.columns, columns[at]))
            differences = numbers.numbers[:, np.searchsorted(numbers.columns, columns[at])] - values[at]
            chosen = numbers.light[:, columns] + spread(differences, at, len(columns))
        return (chosen != 0).tocsc()


@dataclass(frozen=True)
class Scorer:
    """What the executors need to score a row: the estimate and M^-1, as one matrix.

    With t = (z - origin) @ matrix, the residual is t[0], and base + t[1:]^2 @ norms holds the squared norm that
    multiplies it and the leverage.
    """

    origin: Array
    matrix: Array
    norms: Array
    base: float
    unseen: Unseen | None = None
    shift: float = 0.0  # of the residual, and its largest size
    clip: float = np.inf

    @classmethod
    def build(
        cls,
        scaling: Scaling,
        hessian: Factor,
        theta: Array,
        *,
        lopt: bool,
        ranks: Array,
        rng: np.random.Generator,
    ) -> Scorer:
        """The two norms come from `ranks` random directions, of which one may be 0; or are exact, if both are."""
        width = len(theta)
        # The paper measures error in the data's units; the other conventions must not depend on them.
        unit = np.ones(width)
        if scaling.objective.convention == "paper":
            unit = np.where(scaling.penalized_unit > 0, scaling.penalized_unit / scaling.scale[-1], 1.0)

        def norm_directions(directions: Array) -> Array:
            return directions / unit[:, None] if lopt else hessian.solve(directions * unit[:, None])

        if 0 < ranks.max() < min(width, hessian.rank):
            for_norm = norm_directions(random_frame(width, ranks[RESIDUAL], rng))
            for_leverage = hessian.root_times(random_frame(hessian.rank, ranks[LEVERAGE], rng))
            directions, norms = np.hstack([for_norm, for_leverage]), np.repeat(np.eye(2), ranks, axis=0)
        elif lopt:
            directions = np.hstack([np.diag(1.0 / unit), hessian.root_times(np.eye(hessian.rank))])
            norms = np.repeat(np.eye(2), [width, hessian.rank], axis=0)
        else:  # one basis makes both quadratic forms diagonal, which halves the work a row
            root = hessian.root_times(np.eye(hessian.rank))
            values, rotation = linalg.eigh((root * unit[:, None]).T @ (root * unit[:, None]))
            directions, norms = root @ rotation, np.column_stack([np.maximum(values, 0.0), np.ones_like(values)])

        matrix = np.zeros((width + 1, 1 + directions.shape[1]))
        matrix[:, 0] = residual_vector(scaling.coefficients(theta)) / scaling.scale[-1]
        matrix[:-1, 1:] = directions * scaling.inverse[:-1, None]
        base = float(scaling.objective.fit_intercept)
        return cls(scaling.origin, matrix, norms, base)

    def with_unseen(self, columns: Array, values: Array, pilot: Block) -> Scorer:
        if not len(columns):
            return self
        typical = np.median(self._squares(self._project(Centered.of(pilot.take(slice(512)), self.origin))), axis=1)
        return replace(self, unseen=Unseen(columns, values[columns], len(pilot), np.maximum(typical, 1.0)))

    def for_task(self) -> Callable[..., Array]:
        """A function from each of a task's blocks, in turn, to its 3 by n scores, each times the row's weight.

        It takes the block, the block centred and, if the caller has it, the product of that with `matrix`.
        """
        return partial(self._scores, None if self.unseen is None else RunningCounts(self.unseen))

    def _project(self, centered: AnyCentered, projected: Array | None = None) -> Array:
        projected = centered.project(self.matrix) if projected is None else projected
        if (shift := centered.center - self.origin).any():
            projected += (shift @ self.matrix)[:, None]
        return projected

    def _squares(self, projected: Array) -> Array:
        """2 by n. Spends `projected`."""
        return self.norms.T @ np.square(projected[1:], out=projected[1:]) + self.base

    def _scores(
        self, counts: RunningCounts | None, block: Block, centered: AnyCentered, projected: Array | None = None
    ) -> Array:
        projected = self._project(centered, projected)
        squares = self._squares(projected)
        if counts is not None:
            counts.rescore(block, squares)
        scores = np.ones((3, len(block)))
        scores[RESIDUAL] = np.minimum(np.abs(projected[0] - self.shift), self.clip) * np.sqrt(squares[0])
        scores[LEVERAGE] = squares[1]
        if block.w is not None:
            scores *= block.w
        return scores


def uniform_scores(block: Block, *unused: object) -> Array:
    scores = np.zeros((3, len(block)))
    scores[UNIFORM] = 1.0
    return scores


def pilot_hessian(gram: Array, curvature: Array, rows: int) -> Factor:
    """M from a pilot of that many rows. A direction in which it never moves gets a large score, not an infinite one.

    A direction that is merely flat keeps its curvature, so that rows which stand out along it are found.
    """
    floor = UNSEEN_ROWS / rows
    if (curvature >= floor).all():
        return Factor.of(gram, curvature, damp=True)
    values, vectors = flat_directions(gram, floor)
    unseen = vectors[:, values == 0]
    return Factor.of(gram + floor * unseen @ unseen.T if unseen.size else gram, curvature, damp=True)


def high_leverages(pilot: Block, scaling: Scaling, hessian: Factor, rng: np.random.Generator) -> Array:
    """Each row's leverage within the pilot where that stands out, as in a level of a few rows; otherwise zero."""

    least, found = max(HIGH_LEVERAGE, 3 * pilot.width / len(pilot)), np.zeros(len(pilot))
    share, rough = pilot.weights / scaling.weight, scaling.project(pilot, hessian.trace_directions(16, rng))
    likely = np.flatnonzero(share * np.concatenate([np.sum(products**2, axis=1) for _, products in rough]) > least / 2)
    pieces = (scaling.standardize(block)[:, :-1] for block in pilot.take(likely).split(outputs=pilot.width))
    found[likely] = np.concatenate([np.zeros(0), *(np.sum(hessian.whiten(x.T) ** 2, axis=0) for x in pieces)])
    found *= share
    return np.where(found > least, found, 0.0)
