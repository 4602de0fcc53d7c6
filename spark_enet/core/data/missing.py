"""Missing values, which are NaN, in a block's features."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spark_enet.core.data.matrices import Array, Matrix, Mixed, csr, entry_rows, is_dense


def filled(x: Matrix, means: Array) -> Matrix:
    """A copy: x may be the user's own array."""
    if is_dense(x):
        return np.where(np.isnan(x), means, x)
    x = csr(x)
    return sparse.csr_matrix((np.where(np.isnan(x.data), means[x.indices], x.data), x.indices, x.indptr), x.shape)


def not_finite(x: Matrix) -> Array:
    """How many values of each column."""
    if is_dense(x):
        return np.count_nonzero(~np.isfinite(x), axis=0)
    x = csr(x)
    return np.bincount(x.indices[~np.isfinite(x.data)], minlength=x.shape[1])


@dataclass(frozen=True)
class Present:
    """Each column's weighted mean over the values that it has, their weight, and the count of those that it lacks."""

    mean: Array
    weight: Array
    missing: Array

    @classmethod
    def of(cls, x: Matrix, w: Array) -> Present:
        """Of the n by p values x, with the weights w."""
        if is_dense(x):
            gaps, center = np.isnan(x), np.nan_to_num(np.fmax.reduce(x[:64], axis=0))  # a constant's mean is exact
            late = gaps[:64].all(axis=0)
            center[late] = np.nan_to_num(np.fmax.reduce(x[:, late], axis=0))
            weight = w @ ~gaps
            return cls(center + _ratio(w @ np.where(gaps, 0.0, x - center), weight), weight, gaps.sum(axis=0))
        mixed, width = Mixed.of(x), x.shape[1]
        light, heavy = mixed.light, cls.of(mixed.numbers, w)
        gaps, entry_w = np.isnan(light.data), w[entry_rows(light)]
        weight = w.sum() - np.bincount(light.indices[gaps], entry_w[gaps], width)
        mean = _ratio(np.bincount(light.indices[~gaps], (entry_w * light.data)[~gaps], width), weight)
        found = cls(mean, weight, not_finite(light))
        for name, values in vars(heavy).items():
            getattr(found, name)[mixed.columns] = values
        return found

    def __add__(self, other: Present) -> Present:
        weight = self.weight + other.weight
        mean = self.mean + _ratio(other.weight, weight) * (other.mean - self.mean)
        return Present(mean, weight, self.missing + other.missing)


def _ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros(len(below)), where=below > 0)
