"""Weighted means and covariances of z = (x, y) that add up across blocks, tasks and folds."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.linalg import triangle

T = TypeVar("T")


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

    @property
    def feature_mean(self) -> Array:
        return self.mean[:-1]

    @property
    def feature_variance(self) -> Array:
        return self.variance[:-1]

    @property
    def label_mean(self) -> float:
        return float(self.mean[-1])

    @property
    def label_variance(self) -> float:
        return float(self.variance[-1])

    def with_label(self, mean: float, variance: float) -> Moments:
        """With another mean and variance for the label. The products stay as they are."""
        return replace(
            self, mean=np.append(self.feature_mean, mean), variance=np.append(self.feature_variance, variance)
        )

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

    def without(self, part: Moments) -> Moments:
        """Less some of the rows. What is left loses the digits that it has in common with them."""
        return self + replace(part, rows=-part.rows, weight=-part.weight, root=None)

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


def mirror_upper(matrix: Array, panel: int = 128) -> None:
    """Fill a zero lower triangle from the upper one, in panels so that no second p by p matrix is needed."""
    for start in range(0, len(matrix), panel):
        stop = start + panel
        matrix[stop:, start:stop] = matrix[start:stop, stop:].T
        corner = matrix[start:stop, start:stop]
        corner += np.triu(corner, 1).T
