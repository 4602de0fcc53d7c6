import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from spark_enet.core.blocks import Block, Centered, rough_center
from spark_enet.core.correction import Anchors, corrected
from spark_enet.core.moments import Accumulator, combine
from spark_enet.core.objective import Loss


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
        sums.add(Centered.of(block, sums.center), block.w)
        parts.append(sums.finish())
    moments, covariance = combine(parts), np.cov(z.T, aweights=w, ddof=0)
    np.testing.assert_allclose(moments.mean, np.average(z, axis=0, weights=w), rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(moments.variance, covariance.diagonal(), atol=1e-7)
    np.testing.assert_allclose(moments.products, covariance @ probes if probed else covariance, atol=1e-7)


@given(st.integers(0, 999), st.integers(1, 30))
def test_the_corrected_loss_is_exact_at_its_anchors_and_never_negative(seed, drawn):
    rng = np.random.default_rng(seed)
    z, vectors = rng.standard_normal((200, 8)), rng.standard_normal((8, 2))
    vectors = np.column_stack([vectors, vectors.sum(axis=1)])
    table, sketch = z.T @ z / 200, z[:drawn].T @ z[:drawn] / drawn
    mended = corrected(Loss(sketch), Anchors.of(vectors, table @ vectors)).matrix
    np.testing.assert_allclose(mended @ vectors, table @ vectors, atol=1e-9)
    assert np.linalg.eigvalsh(mended).min() > -1e-10
