"""Weighted means and covariances of z = (x, y) that add up across blocks, tasks and folds."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.linalg import blas

from spark_enet.core.data.blocks import GRAM_BLOCK_ROWS, Block
from spark_enet.core.data.centered import AnyCentered, Centered
from spark_enet.core.data.matrices import Array, Density
from spark_enet.core.linalg import triangle

T = TypeVar("T")


def gram_nanoseconds(width: float, density: Density) -> tuple[float, float]:
    """A row's update of the Gram matrix on one core: as a dense row, and as a sparse one."""
    heavy, light = density.stored - density.light, density.light
    as_sparse = 15.0 * density.stored + heavy * (2.0 + 0.023 * heavy) + light * (heavy + 10.0 * light)
    return width * (2.0 + 0.023 * width), as_sparse


def gram_is_sparse(width: int, density: Density) -> bool:
    as_dense, as_sparse = gram_nanoseconds(width, density)
    return as_sparse < as_dense


@dataclass(frozen=True)
class Moments:
    """`products` is Cov(z) @ probes, which takes O(p) work a row and probe; with `probes` None it is Cov(z) itself.

    Variances and covariances divide by the total weight. A `root` R has R'R = Cov(z), and twice its correct digits.
    """

    rows: int
    weight: float
    mean: Array
    variance: Array
    products: Array
    probes: Array | None = None
    root: Array | None = None

    @property
    def width(self) -> int:
        return len(self.mean) - 1

    def along(self, vector: Array) -> Array:
        return vector if self.probes is None else vector @ self.probes

    def __add__(self, other: Moments) -> Moments:
        """The pairwise update of Chan, Golub and LeVeque, which needs no common center."""
        weight = self.weight + other.weight
        mine, theirs = self.weight / weight, other.weight / weight
        gap = other.mean - self.mean
        products = np.outer(mine * theirs * gap, self.along(gap))
        products += mine * self.products
        products += theirs * other.products
        variance = mine * self.variance + theirs * other.variance + mine * theirs * gap**2
        root = None
        if self.root is not None and other.root is not None:
            root = triangle(mine**0.5 * self.root, theirs**0.5 * other.root, (mine * theirs) ** 0.5 * gap)
        return Moments(self.rows + other.rows, weight, self.mean + theirs * gap, variance, products, self.probes, root)

    def dense(self) -> Moments:
        return self

    def probed(self, probes: Array) -> Moments:
        """From the whole covariance, its products with these vectors."""
        return Moments(self.rows, self.weight, self.mean, self.variance, self.products @ probes, probes)

    def without_products(self) -> Moments:
        none = np.zeros((self.width + 1, 0))
        return Moments(self.rows, self.weight, self.mean, self.variance, none, none)

    def select(self, columns: Array | slice) -> Moments:
        """The same moments with some of the probes."""
        assert self.probes is not None
        return replace(self, products=self.products[:, columns], probes=self.probes[:, columns])


def combine(parts: Iterable[T | None], add: Callable[[T, T], T] = operator.add) -> T | None:
    """The sum of those that are there."""
    total = None
    for part in parts:
        if part is not None:
            total = part if total is None else add(total, part)
    return total


class Accumulator:
    """Sums blocks that share one center into Moments."""

    def __init__(self, center: Array, probes: Array | None) -> None:
        size = len(center)
        self.center, self.probes = center, probes
        self.rows, self.weight = 0, 0.0
        self.sums, self.squares = np.zeros(size), np.zeros(size)
        self.products = np.zeros((size, size if probes is None else probes.shape[1]), order="F")

    def add(self, block: Block, centered: AnyCentered | None = None, projected: Array | None = None) -> None:
        """The caller may have the block about this center anyway, and its products with the probes."""
        rows, w = len(block), block.w
        self.rows += rows
        self.weight += rows if w is None else float(w.sum())
        if self.probes is None:
            for piece in block.split(GRAM_BLOCK_ROWS, outputs=block.width):
                self._add_gram(Centered.of_dense(piece, self.center).z, piece.w)
            return
        centered = centered or Centered.of(block, self.center)
        factors = np.empty((1 + self.probes.shape[1], rows))
        factors[0] = 1.0  # so that one product gives the sums as well
        factors[1:] = centered.project(self.probes) if projected is None else projected
        if w is not None:
            factors *= w
        totals = centered.combine(factors)
        self.sums += totals[:, 0]
        self.products += totals[:, 1:]
        self.squares += centered.column_squares(w)

    def _add_gram(self, z: Array, w: Array | None) -> None:
        self.sums += z.sum(axis=0) if w is None else np.einsum("i,ij->j", w, z)
        if w is not None:
            z = z * np.sqrt(w)[:, None]
        operand, transpose = (z, 1) if z.flags.f_contiguous else (z.T, 0)
        blas.dsyrk(1.0, operand, 1.0, self.products, trans=transpose, overwrite_c=1)

    def finish(self) -> Moments | None:
        """The moments, or None if no row came. The accumulator is spent: its matrix is reused."""
        if not self.rows:
            return None
        drift = self.sums / self.weight
        products = self.products
        if self.probes is None:
            self.squares = products.diagonal().copy()
            mirror_upper(products)
        products /= self.weight
        if products.size:
            along = drift if self.probes is None else drift @ self.probes
            blas.dger(-1.0, drift, along, a=products, overwrite_a=1)
        variance = np.maximum(self.squares / self.weight - drift**2, 0.0)
        products = products.T if self.probes is None else products  # symmetric, and quicker to read by row
        return Moments(self.rows, self.weight, self.center + drift, variance, products, self.probes)


def mirror_upper(matrix: Array, panel: int = 128) -> None:
    """Fill a zero lower triangle from the upper one, in panels so that no second p by p matrix is needed."""
    for start in range(0, len(matrix), panel):
        stop = start + panel
        matrix[stop:, start:stop] = matrix[start:stop, stop:].T
        corner = matrix[start:stop, start:stop]
        corner += np.triu(corner, 1).T


class RootAccumulator:
    """Keeps the triangle of a QR factorization of (1, z), at several times a Gram matrix's cost."""

    def __init__(self, center: Array) -> None:
        self.center, self.rows, self.weight = center, 0, 0.0
        self.upper = np.zeros((0, len(center) + 1))

    def add(self, block: Block) -> None:
        self.rows, self.weight = self.rows + len(block), self.weight + float(block.weights.sum())
        for piece in block.split(GRAM_BLOCK_ROWS, outputs=block.width):
            z = np.column_stack([np.ones(len(piece)), Centered.of_dense(piece, self.center).z])
            self.upper = triangle(self.upper, z * np.sqrt(piece.weights)[:, None])

    def finish(self) -> Moments:
        mean, root = self.center + self.upper[0, 1:] / self.upper[0, 0], self.upper[1:, 1:] / np.sqrt(self.weight)
        covariance = root.T @ root
        return Moments(self.rows, self.weight, mean, covariance.diagonal().copy(), covariance, root=root)
