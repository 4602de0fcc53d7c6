"""The joint vector z = (x, y), in which the label follows the features.

Least squares is a quadratic form in z. So its sums and its Gram matrix hold the label as their last column, and so
do the modules that compute with those. All other code takes features and labels by name.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.centered import Centered
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments


def residual_vector(coefficients: Array) -> Array:
    """v = (-coefficients, 1), so that a row's residual is z @ v."""
    return np.append(-coefficients, 1.0)


def without_label(directions: Array) -> Array:
    """From p by k directions among the features, to the (p + 1) by k that take none of the label."""
    return np.vstack([directions, np.zeros((1, directions.shape[1]))])


@dataclass(frozen=True)
class JointScaling:
    """The map z -> (z - origin) * inverse. Each array has p + 1 entries, and `inverse` is 0 for an unused column."""

    origin: Array
    inverse: Array

    @classmethod
    def of(cls, origin: Array, inverse: Array, label_origin: float, label_inverse: float) -> JointScaling:
        return cls(np.append(origin, label_origin), np.append(inverse, label_inverse))

    @property
    def used(self) -> Array:
        """Which of the p features have a coefficient to fit."""
        return self.inverse[:-1] > 0

    def project(self, rows: Block, vectors: Array) -> Iterator[tuple[Block, Array]]:
        """Pieces of the rows, each with its standardized z times the (p + 1) by k vectors. Sparse rows stay sparse.

        A piece of n rows has an n by k product.
        """
        unscaled = vectors * self.inverse[:, None]
        for block in rows.split(outputs=vectors.shape[1]):
            yield block, Centered.of(block, self.origin).project(unscaled).T

    def products(self, moments: Moments) -> Array:
        """E[z (z0 - origin)'] @ probes over those rows, where z is a standardized row and z0 the row as it is."""
        drift = moments.mean - self.origin
        products = np.outer(drift, moments.along(drift))
        products += moments.dense().products
        products *= self.inverse[:, None]
        return products

    def feature_products(self, moments: Moments, probe: int) -> Array:
        """One column of the `products`, for the p features."""
        return self.products(moments)[:-1, probe]

    def diagonal(self, moments: Moments) -> Array:
        """E[z_j^2] over those rows, for each standardized column."""
        return (moments.variance + (moments.mean - self.origin) ** 2) * self.inverse**2
