import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from spark_enet.core.data.accumulators import Accumulator
from spark_enet.core.data.blocks import Block
from spark_enet.core.data.centered import rough_center
from spark_enet.core.data.moments import combine
from spark_enet.core.data.sparse_moments import SparseAccumulator
from spark_enet.core.gram.dense import DenseGram
from spark_enet.core.problems.least_squares.correction import SecantPairs, corrected


@given(st.integers(0, 999), st.lists(st.integers(1, 40), min_size=1, max_size=5), st.booleans(), st.booleans())
def test_merged_parts_equal_numpys_covariance(seed, sizes, is_sparse, probed):
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((sum(sizes), 5)) * (rng.random((sum(sizes), 5)) < 0.5)
    z[:, 1] += 1e7
    w, probes = rng.uniform(0.1, 2, len(z)), rng.standard_normal((5, 2)) if probed else None
    parts = []
    for rows in np.split(np.arange(len(z)), np.cumsum(sizes)[:-1]):
        block = Block(sparse.csr_matrix(z[rows, :-1]) if is_sparse else z[rows, :-1], z[rows, -1], w[rows])
        sums = Accumulator(rough_center(block), probes)
        sums.add(block)
        parts.append(sums.finish())
    moments, covariance = combine(parts), np.cov(z.T, aweights=w, ddof=0)
    np.testing.assert_allclose(moments.mean, np.average(z, axis=0, weights=w), rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(moments.variance, covariance.diagonal(), atol=1e-7)
    np.testing.assert_allclose(moments.products, covariance @ probes if probed else covariance, atol=1e-7)


@given(st.integers(0, 999), st.integers(1, 30))
def test_the_corrected_loss_is_exact_along_its_secants_and_never_negative(seed, drawn):
    rng = np.random.default_rng(seed)
    z, vectors = rng.standard_normal((200, 8)), rng.standard_normal((8, 2))
    vectors = np.column_stack([vectors, vectors.sum(axis=1)])
    table, sketch = z.T @ z / 200, z[:drawn].T @ z[:drawn] / drawn
    with_secants = corrected(DenseGram(sketch), SecantPairs.of(vectors, table @ vectors)).matrix
    np.testing.assert_allclose(with_secants @ vectors, table @ vectors, atol=1e-9)
    assert np.linalg.eigvalsh(with_secants).min() > -1e-10


@given(st.integers(0, 999), st.lists(st.integers(1, 40), min_size=1, max_size=6), st.booleans())
def test_sparse_gram_matrices_equal_numpys_covariance_and_stay_sparse(seed, sizes, weighted):
    """Sorted levels, so that a column which fills one part is missing from the next."""
    rng, rows = np.random.default_rng(seed), sum(sizes)
    z = np.column_stack(
        [1e7 + rng.random(rows), np.ones(rows), np.eye(8)[np.sort(rng.integers(8, size=rows))], rng.random(rows)]
    )
    w, parts = rng.uniform(0.1, 2, rows) if weighted else None, []
    for part in np.split(np.arange(rows), np.cumsum(sizes)[:-1]):
        block = Block(sparse.csr_matrix(z[:, :-1]), z[:, -1], w).take(part)
        sums = SparseAccumulator(block.take(slice(3)))
        for piece in (slice(3), slice(3, None))[: 1 + (len(part) > 3)]:
            sums.add(block.take(piece))
        parts.append(sums.finish())
    moments, covariance = combine(parts), np.atleast_2d(np.cov(z.T, aweights=w, ddof=0))
    np.testing.assert_allclose(moments.dense().products, covariance, atol=1e-8)
    np.testing.assert_allclose(moments.probed(np.eye(11)).products, covariance, atol=1e-8)
    assert ((moments.variance == 0) == (np.ptp(z, axis=0) == 0)).all()
    positions = np.array([0, -1, 2, 3, 5, 6, 7, 8, -1, 11, 12])
    moved, kept = moments.moved(positions[:-1], 12).dense().products, positions >= 0
    np.testing.assert_allclose(moved[positions[kept]][:, positions[kept]], covariance[kept][:, kept], atol=1e-8)
    assert not moved[[1, 4, 9, 10]].any()
