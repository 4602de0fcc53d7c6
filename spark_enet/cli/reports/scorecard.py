"""What `predict` says of its predictions. Spark counts it while it writes them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import pyspark
from pyspark.sql import DataFrame, Observation
from pyspark.sql import functions as F

from spark_enet import SubsampledElasticNetModel, sql
from spark_enet.cli.commands.classes import class_sql
from spark_enet.core.problems.choice import family_of
from spark_enet.files.table import Table
from spark_enet.ml.generalized.residuals import unit_deviance
from spark_enet.results.diagnostics import Quality
from spark_enet.runtime.handles import classic_context


@dataclass(frozen=True)
class Results:
    """The `quality` is that of the `labelled` rows: those with a prediction, and a label that is a number."""

    rows: int
    nulls: int
    filled: int
    unseen: dict[str, int]
    labelled: int
    quality: Quality | None
    warnings: list[str]


def _is_observed(frame: DataFrame) -> bool:
    """Before Spark 4, an Observation gets nothing back from a Connect server."""
    return classic_context(frame.sparkSession) is not None or int(pyspark.__version__.split(".")[0]) >= 4


class Scorecard:
    """`result` is ready once `frame` has been written."""

    def __init__(self, scored: DataFrame, table: Table, model: SubsampledElasticNetModel) -> None:
        self.table, self.features, self.about_mean = table, model.toLocal().features, model.getFitIntercept()
        self.label, self.weight = (self._scalar(name) for name in (model.getLabelCol(), model.getWeightCol()))
        self.columns = model.toLocal().columns
        self.classes = model.reading.classes
        self.family = (
            None
            if model.toLocal().link == "identity"
            else family_of(family=model.getFamily(), variancePower=model.getVariancePower())
        )
        # Squares about the center keep their digits.
        self.center = model.intercept if model.labelMean is None else model.labelMean
        scratch = sql.unused_prefix("_score", scored.columns)
        terms = self._terms(sql.name(model.getPredictionCol()))
        frame = scored.selectExpr("*", *(f"{value} AS {scratch}{name}" for name, value in terms.items()))
        sums = [F.expr(f"sum({value})").alias(name) for name, value in self._totals(terms, scratch).items()]
        self._sums: Callable[[], dict[str, Any]]
        if _is_observed(frame):
            frame, self._sums = frame.observe(observation := Observation(), *sums), lambda: observation.get
        else:
            totals = frame.agg(*sums)
            self._sums = lambda: totals.collect()[0].asDict()
        if self.label and not self.classes and table.parsed_from_text and table.is_all_numbers(self.label):
            frame = frame.withColumn(self.label, F.col(f"{scratch}y"))
        self.frame = frame.drop(*(f"{scratch}{name}" for name in terms))

    def _scalar(self, name: str | None) -> str | None:
        found = self.table.find(name) if name else None
        return found if found and self.table.columns[found] in ("number", "text") else None

    def _terms(self, prediction: str) -> dict[str, str]:
        """What each row adds to a count; and its label y, prediction mu, residual r and weight w."""
        features = self.features
        terms = {"rows": "1", "nulls": f"int({prediction} IS NULL)", "filled": "0"}
        if features.fills and not features.vector:
            terms["filled"] = sql.total([f"int({features.missing_sql(column)})" for column in features.columns])
        terms |= {f"unseen{at}": f"int({features.unseen_sql(name)})" for at, name in enumerate(features.levels)}
        if self.label is not None:
            label = f"({class_sql(self.label, self.classes)})" if self.classes else self._number(self.label)
            weight = self._number(self.weight) if self.weight else "1D"
            terms |= {"y": label, "r": f"{label} - {prediction}", "w": weight, "mu": prediction}
            terms["words"] = f"int({sql.name(self.label)} IS NOT NULL AND {label} IS NULL)"
        return terms

    def _number(self, name: str) -> str:
        is_converted = name in self.columns and name not in self.features.levels
        return sql.SPARK.as_double(sql.name(name)) if is_converted else self.table.number_sql(name)

    def _totals(self, terms: Iterable[str], scratch: str) -> dict[str, str]:
        totals = {name: f"{scratch}{name}" for name in terms}
        if self.label is not None:
            y, r, w, mu = map(totals.pop, ("y", "r", "w", "mu"))
            gap, usable = f"({y} - {sql.number(self.center)})", f"{w} > 0 AND abs({w} * {r}) < double('inf')"
            sums = {"labelled": "1", "weight": w, "gaps": f"{w} * {gap}", "spread": f"{w} * {gap} * {gap}"}
            sums["errors"] = f"{w} * {r} * {r}"
            if self.family is not None:  # a label that the family does not take makes it NaN
                sums["deviance"] = f"coalesce({w} * {unit_deviance(self.family, y, mu)}, double('NaN'))"
            totals |= {name: f"IF({usable}, {value}, 0)" for name, value in sums.items()}
        return totals

    def result(self) -> Results:
        found = {name: value or 0 for name, value in self._sums().items()}
        unseen = {column: count for at, column in enumerate(self.features.levels) if (count := found[f"unseen{at}"])}
        warnings = [
            f"{count:,} rows have a level of {column!r} unseen in training, which adds nothing."
            for column, count in unseen.items()
        ]
        quality = None
        if weight := found.get("weight"):
            mean, spread = found["gaps"] / weight, found["spread"] / weight
            variance = spread - mean**2 if spread - mean**2 > 1e-12 * spread else 0.0
            square = variance + (0.0 if self.about_mean else (self.center + mean) ** 2)
            deviance = found.get("deviance", math.nan) / weight
            deviance = deviance if math.isfinite(deviance) else None
            quality = Quality.of(found["errors"] / weight, square, estimated=False, deviance=deviance)
        if found.get("words") and quality:
            wanted = " or ".join(map(repr, self.classes)) or "numbers"
            warnings.append(
                f"{found['words']:,} values of the label {self.label!r} are not {wanted}, and count as missing."
            )
        return Results(
            found["rows"], found["nulls"], found["filled"], unseen, found.get("labelled", 0), quality, warnings
        )
