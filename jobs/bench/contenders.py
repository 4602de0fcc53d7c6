"""Each way to fit the benchmark's tables. All minimise one objective, and read the files inside the timed call."""

from __future__ import annotations

import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq
from pyspark.ml.regression import LinearRegression
from pyspark.sql import DataFrame, SparkSession

import spark_enet
from jobs import Array
from jobs.bench.inputs import Input, assembled
from jobs.bench.tables import Shape, table
from spark_enet import ParquetSource, SubsampledElasticNet, SubsampledElasticNetModel

PARAMS: dict[str, Any] = {"labelCol": "y", "regParam": 0.01, "elasticNetParam": 0.5}


@dataclass(frozen=True)
class Estimate:
    """Our models hold their sketches, which are too large to keep for every contender."""

    coefficients: Array
    intercept: float
    stages: dict[str, float] = field(default_factory=dict)
    method: str = ""
    passes: float = 0.0

    @classmethod
    def of(cls, model: Any) -> Estimate:
        if not isinstance(model, SubsampledElasticNetModel):
            return cls(model.coefficients.toArray(), model.intercept)
        summary = model.summary
        return cls(
            model.coefficients.toArray(), model.intercept, summary.stageSeconds, summary.method, summary.numPasses
        )


def excesses(objectives: Mapping[str, float]) -> dict[str, float]:
    """For each contender, its objective / the lowest objective - 1."""
    lowest = min(objectives.values())
    return {name: objective / lowest - 1 for name, objective in objectives.items()}


def _files(path: Path) -> list[Path]:
    return sorted(path.glob("part-*"))


def _matrix(file: Path) -> Array:
    return np.array([column.to_numpy() for column in pq.ParquetFile(file).read()], dtype=float).T


@dataclass
class Bench:
    spark: SparkSession
    shape: Shape
    columns: Path

    def frame(self, layout: str) -> DataFrame:
        path = table(self.columns.parent, self.shape, "vectors") if layout == "vectors" else self.columns
        return self.spark.read.parquet(str(path))

    def assembled(self, layout: str) -> DataFrame:
        return self.frame(layout) if layout == "vectors" else assembled(self.spark, self.shape, self.columns)

    def ours(self, layout: str, **params: Any) -> SubsampledElasticNetModel:
        features: dict[str, Any] = {} if layout == "vectors" else {"featuresCols": self.shape.names}
        data = ParquetSource(self.spark, self.columns) if layout == "parquet" else self.frame(layout)
        return SubsampledElasticNet(**PARAMS, **features, **params, directRead=False).fit(data)

    def fit(self, given: Input, method: str, **params: Any) -> SubsampledElasticNetModel:
        """Each class at its own default method, where that is the one asked for."""
        params = {
            **PARAMS,
            **params,
            "directRead": given.direct,
            **({"featuresCols": self.shape.names} if given.plain else {}),
        }
        if method == "auto":
            return spark_enet.LinearRegression(**params).fit(given.data())
        return SubsampledElasticNet(method=method, **params).fit(given.data())

    def spark_fit(self, layout: str, solver: str) -> Any:
        return LinearRegression(**PARAMS, solver=solver).fit(self.assembled(layout))

    def bare_read(self) -> None:
        """A column at a time in a thread a core, which is the fastest way to pyarrow that we know."""

        def read(file: Path) -> None:
            parquet = pq.ParquetFile(file)
            for name in parquet.schema_arrow.names:
                parquet.read([name], use_threads=False)

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(read, _files(self.columns)))

    def one_machine(self, library: str) -> Estimate:
        """Standardized in place, with the penalty restated so that the optimum is Spark's."""
        z, start = np.empty((self.shape.rows, self.shape.width + 1), order="F"), 0
        for file in _files(self.columns):
            part = pq.ParquetFile(file).read()
            for j, column in enumerate(part):
                z[start : start + len(part), j] = column.to_numpy()
            start += len(part)
        mean = z.mean(axis=0)
        z -= mean
        sd = np.sqrt(np.einsum("ij,ij->j", z, z) / len(z))
        z /= sd
        alpha, mix = PARAMS["regParam"] / sd[-1], PARAMS["elasticNetParam"]
        options = {"alpha": alpha, "l1_ratio": mix, "fit_intercept": False, "copy_X": False}
        if library == "glum":
            from glum import GeneralizedLinearRegressor

            solver = GeneralizedLinearRegressor(family="normal", **options)
        else:
            from sklearn.linear_model import ElasticNet

            solver = ElasticNet(precompute=True, **options)
        beta = solver.fit(z[:, :-1], z[:, -1]).coef_ * sd[-1] / sd[:-1]
        return Estimate(beta, float(mean[-1] - mean[:-1] @ beta))

    def objectives(self, estimates: list[Estimate], rows_at: Path) -> Array:
        """From the definition, in numpy, with none of the package's code."""
        betas = np.column_stack([estimate.coefficients for estimate in estimates])
        intercepts = np.array([estimate.intercept for estimate in estimates])
        losses, (sums, squares) = np.zeros(len(estimates)), np.zeros((2, self.shape.width + 1))
        rows = 0
        for z in map(_matrix, _files(rows_at)):
            rows += len(z)
            losses += np.sum((z[:, -1:] - z[:, :-1] @ betas - intercepts) ** 2, axis=0) / 2
            sums, squares = sums + z.sum(axis=0), squares + np.einsum("ij,ij->j", z, z)
        mix = PARAMS["elasticNetParam"]
        sd = np.sqrt(squares / rows - (sums / rows) ** 2)
        sizes = betas * sd[:-1, None]
        penalty = mix * np.abs(sizes).sum(axis=0) + (1 - mix) / sd[-1] * np.sum(sizes**2, axis=0) / 2
        return losses / rows + PARAMS["regParam"] * penalty
