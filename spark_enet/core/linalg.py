"""Factors of symmetric matrices that may be singular."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from spark_enet.core.data.matrices import Array

SINGULAR = 1e-13  # with a unit diagonal, eigenvalues below this share of the largest are rounding
SINGULAR_ROOT = 1e-12  # the same for the singular values of a root


def triangle(*rows: Array) -> Array:
    """An upper triangle R whose R'R is that of the rows, stacked."""
    stacked = np.vstack(rows)
    return np.triu(lapack.dgeqrf(stacked, lwork=64 * stacked.shape[1])[0][: stacked.shape[1]])


@dataclass(frozen=True)
class Factor:
    """H^+ = R R', where R comes from a triangular factor or, if H is singular, from its eigenvectors."""

    inverse_scale: Array
    upper: Array | None
    eigen_root: Array | None
    condition: float

    @classmethod
    def of(cls, gram: Array, diagonal: Array | float, *, keep: Array | None = None, damp: bool = False) -> Factor:
        """Factor gram + diag(diagonal), on the rows and columns `keep`.

        If that is singular, `damp` adds the least ridge that makes it regular, so that solutions run far along the
        null space; otherwise they have no part in it.
        """

        def equilibrated(ridge: float) -> Array:
            matrix = gram.copy() if keep is None or keep.all() else gram[keep].compress(keep, axis=1)
            matrix *= inverse_scale
            matrix *= inverse_scale[:, None]
            np.fill_diagonal(matrix, (full > 0) + ridge)
            return matrix.T

        full = (gram.diagonal() + diagonal)[slice(None) if keep is None else keep]
        inverse_scale = 1.0 / np.sqrt(np.where(full > 0, full, 1.0))
        if not len(full):
            return cls(inverse_scale, None, np.zeros((0, 0)), 1.0)
        ridge = 0.0
        while np.isfinite(full).all() and ridge < 1:
            matrix = equilibrated(ridge)
            norm = lapack.dlange("1", matrix)
            upper, failed = lapack.dpotrf(matrix, overwrite_a=1, clean=0)
            reciprocal = 0.0 if failed else lapack.dpocon(upper, norm)[0]
            if reciprocal > SINGULAR or (ridge and not failed):
                return cls(inverse_scale, upper, None, 1.0 / max(reciprocal, 1e-300))
            if not damp:
                break
            ridge = max(100 * ridge, 10 * SINGULAR * norm, SINGULAR)
        values, vectors = linalg.eigh(equilibrated(0.0), overwrite_a=True, driver="evd" if len(full) < 3000 else None)
        return cls._of_spectrum(inverse_scale, values, vectors, SINGULAR)

    @classmethod
    def of_root(cls, root: Array, diagonal: Array | float, *, keep: Array | None = None, damp: bool = False) -> Factor:
        """The same for gram = root' root, which is never formed."""
        chosen = slice(None) if keep is None else keep
        ridge = np.broadcast_to(diagonal, root.shape[1])[chosen]
        if not len(ridge):
            return cls(ridge, None, np.zeros((0, 0)), 1.0)
        upper = triangle(root[:, chosen], np.diag(np.sqrt(ridge)))
        lengths = linalg.norm(upper, axis=0)
        inverse_scale = 1.0 / np.where(lengths > 0, lengths, 1.0)
        upper = upper * inverse_scale
        inverse, failed = lapack.dtrtri(upper)
        condition = np.inf if failed else lapack.dlange("1", upper) * lapack.dlange("1", inverse)
        if condition < 1.0 / SINGULAR_ROOT:
            return cls(inverse_scale, upper, None, condition**2)
        if damp:
            return cls(inverse_scale, triangle(upper, 100 * SINGULAR_ROOT * np.eye(len(upper))), None, np.inf)
        _, values, vectors = linalg.svd(upper, lapack_driver="gesvd")
        return cls._of_spectrum(inverse_scale, values[::-1] ** 2, vectors[::-1].T, SINGULAR_ROOT**2)

    @classmethod
    def _of_spectrum(cls, inverse_scale: Array, values: Array, vectors: Array, singular: float) -> Factor:
        """Solutions are the shortest in the caller's units, not the equilibrated ones, which depend on the sample."""
        real = values > singular * max(values[-1], 1.0)
        vectors *= inverse_scale[:, None]
        root = vectors[:, real] / np.sqrt(values[real])
        if real.any() and not real.all():
            basis = linalg.qr(vectors[:, ~real], mode="economic")[0]
            root -= basis @ (basis.T @ root)
        return cls(np.ones(len(values)), None, root, float(values[-1] / values[real][0]) if real.any() else 1.0)

    @property
    def rank(self) -> int:
        return len(self.inverse_scale) if self.eigen_root is None else int(self.eigen_root.shape[1])

    @property
    def nullity(self) -> int:
        return len(self.inverse_scale) - self.rank

    def root_times(self, matrix: Array) -> Array:
        """R @ matrix, for a matrix of `rank` rows."""
        product = self.eigen_root @ matrix if self.upper is None else lapack.dtrtrs(self.upper, matrix)[0]
        return (product.T * self.inverse_scale).T

    def whiten(self, matrix: Array) -> Array:
        """R' @ matrix."""
        scaled = (matrix.T * self.inverse_scale).T
        if self.eigen_root is not None:
            return self.eigen_root.T @ scaled
        return lapack.dtrtrs(self.upper, scaled, trans=1, overwrite_b=1)[0]

    def trace_directions(self, most: int, rng: np.random.Generator) -> Array:
        """Columns u whose sum of u u' is H^+; or estimates it, if that would take more than `most`."""
        return self.root_times(np.eye(self.rank) if self.rank <= most else random_frame(self.rank, most, rng))

    def solve(self, matrix: Array) -> Array:
        return self.root_times(self.whiten(matrix))


def flat_directions(gram: Array, level: float) -> tuple[Array, Array]:
    """The eigenvalues below `level`, with 0 for those that are rounding, and their eigenvectors."""
    if not lapack.dpotrf(gram - level * np.eye(len(gram)), overwrite_a=1, clean=0)[1]:
        return np.zeros(0), np.zeros((len(gram), 0))
    values, vectors = linalg.eigh(gram, subset_by_value=(-np.inf, level))
    return np.where(values > SINGULAR * max(lapack.dlange("1", gram), 1.0), values, 0.0), vectors


def random_frame(size: int, rank: int, rng: np.random.Generator) -> Array:
    """Orthogonal random directions, scaled so that a squared norm is estimated without bias."""
    if not rank:
        return np.zeros((size, 0))
    return linalg.qr(rng.standard_normal((size, rank)), mode="economic")[0] * np.sqrt(size / rank)
