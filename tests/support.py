"""Test data, and answers that owe nothing to the package."""

import warnings

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from hypothesis import HealthCheck, Phase, settings
from scipy import sparse
from sklearn.linear_model import ElasticNet

from spark_enet import AccuracyWarning, ArraySource, SubsampledElasticNet

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
ON_SPARK = settings(phases=[Phase.generate])  # shrinking a failure would take hundreds of jobs


def regression(rows=3000, width=6, seed=0, noise=1.0):
    """Correlated features with their own means and scales; every third has no effect."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, width)) + 0.5 * rng.standard_normal((rows, 1))
    y = x @ np.resize([2.0, -1.0, 0.0], width) + 3 + noise * rng.standard_normal(rows)
    return x * np.resize([1, 10, 0.2, 3], width) + np.resize([0, 5, -1], width), y


def names(x):
    return [f"x{j}" for j in range(x.shape[1])]


def fit(x, y, w=None, *, kind=SubsampledElasticNet, source=None, **params):
    """On arrays, for tests that are not about the warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        return kind(**params).fit(ArraySource(x, y, w, **(source or {})))


def beta(model):
    return model.coefficients.toArray()


def estimate(model):
    return np.append(beta(model), model.intercept)


def assert_close(found, expected, rel):
    """Relative to the largest expected value, which is fair to entries at or near zero."""
    np.testing.assert_allclose(found, expected, rtol=0, atol=rel * np.abs(expected).max())


def weighted_sd(values, w=None):
    return np.sqrt(np.average((values - np.average(values, axis=0, weights=w)) ** 2, axis=0, weights=w))


def reference(x, y, reg, mix, w=None):
    """Spark's default objective, solved by scikit-learn: the coefficients, then the intercept."""
    sd, mean = weighted_sd(x, w), np.average(x, axis=0, weights=w)
    sd = np.where(sd > 1e-12 * np.abs(mean), sd, np.inf)
    l1, l2 = reg * mix, reg * (1 - mix) / weighted_sd(y, w)
    solver = ElasticNet(alpha=l1 + l2, l1_ratio=l1 / (l1 + l2), tol=1e-13, max_iter=500_000, precompute=True)
    solver.fit((x - mean) / sd, y, sample_weight=w)
    return np.append(solver.coef_ / sd, solver.intercept_ - mean @ (solver.coef_ / sd))


def objective(x, y, found, reg, mix):
    size = found[:-1] * x.std(axis=0)
    penalty = mix * np.abs(size).sum() + (1 - mix) / y.std() * (size @ size) / 2
    return np.mean((y - x @ found[:-1] - found[-1]) ** 2) / 2 + reg * penalty


def excess(x, y, model):
    reg, mix = model.getRegParam(), model.getElasticNetParam()
    return objective(x, y, estimate(model), reg, mix) / objective(x, y, reference(x, y, reg, mix), reg, mix) - 1


def columns(x, y, **more):
    return {**dict(zip(names(x), np.ascontiguousarray(x.T), strict=True)), "label": y, **more}


def write_parquet(folder, table, sizes=None, **options):
    """A file for each of `sizes`."""
    table = pa.table(table)
    folder.mkdir(parents=True, exist_ok=True)
    bounds = np.cumsum([0, *([len(table)] if sizes is None else sizes)])
    for number, start in enumerate(bounds[:-1]):
        pq.write_table(table.slice(start, bounds[number + 1] - start), folder / f"part-{number:05d}.parquet", **options)
    return str(folder)


def assert_predicts(predicted, model, x):
    """The DataFrame holds the model's predictions for the rows of x, in any order."""
    assert_close(
        np.sort(predicted.select("prediction").toPandas()["prediction"]),
        np.sort(x @ beta(model) + model.intercept),
        1e-12,
    )


def frame(session, folder, x, y, **more):
    """Plain columns in two partitions."""
    half = len(y) // 2
    return session.read.parquet(write_parquet(folder / "table", columns(x, y, **more), [half, len(y) - half]))


def zipf_table(rows, counts, seed=0):
    """Two numbers, one of them far from zero, then a column of codes for each count of levels; and a label."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, 2))
    y, codes = x @ [1.0, -2.0] + rng.standard_normal(rows), []
    for count in counts:
        share = 1 / np.arange(1, count + 1)
        codes.append(np.unique(rng.choice(count, rows, p=share / share.sum()), return_inverse=True)[1])
        y += rng.standard_normal(count)[codes[-1]]
    return np.column_stack([x + np.array([0, 1e6]), *codes]), y


def one_hot(x, drop=False):
    """Of a `zipf_table`, with levels in the order of their codes."""
    levels = [sparse.eye(int(codes.max()) + 1, format="csr")[codes.astype(int)][:, int(drop) :] for codes in x[:, 2:].T]
    return sparse.hstack([sparse.csr_matrix(x[:, :2]), *levels], format="csr")


def kkt_violation(x, y, found, reg, mix):
    """How far the coefficients and the intercept are from Spark's optimality conditions, for a sparse matrix."""
    mean, residual = np.ravel(x.mean(axis=0)), y - x @ found[:-1] - found[-1]
    sd = np.append(x[:, :2].toarray().std(axis=0), np.sqrt(mean[2:] * (1 - mean[2:])))
    gradient = -(x.T @ (residual - residual.mean())) / len(y) / sd + reg * (1 - mix) / y.std() * found[:-1] * sd
    held = np.maximum(np.abs(gradient) - reg * mix, 0)
    return max(
        np.abs(np.where(found[:-1], gradient + reg * mix * np.sign(found[:-1]), held)).max(), abs(residual.mean())
    )


def huber_objective(x, y, found, scale, reg=0.0, mix=0.0, w=None, standardized=True, epsilon=1.35):
    """Spark's, from its definition, with an L1 part."""
    w = np.ones(len(y)) if w is None else w
    u = np.abs(y - x @ found[:-1] - found[-1]) / scale
    size = found[:-1] * (weighted_sd(x, w) / np.sqrt(1 - w @ w / w.sum() ** 2) if standardized else 1)
    loss = scale * (1 + np.where(u <= epsilon, u**2, 2 * epsilon * u - epsilon**2)) / 2
    return np.average(loss, weights=w) + reg * (mix * np.abs(size).sum() + (1 - mix) * size @ size / 2)


def with_outliers(kind, rows, width=6, seed=0):
    x, y = regression(rows, width, seed, noise=0)
    rng = np.random.default_rng([seed, 1])
    gross = rng.standard_normal(rows) + (rng.random(rows) < 0.05) * rng.normal(50, 20, rows)
    return x, y + (rng.standard_t(2, rows) if kind == "heavy tails" else gross)
