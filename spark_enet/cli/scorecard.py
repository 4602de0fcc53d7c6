"""What `predict` says of its predictions. Spark counts it while it writes them."""

from dataclasses import dataclass

from pyspark.sql import DataFrame, Observation
from pyspark.sql import functions as F

from spark_enet import SubsampledElasticNetModel, sql
from spark_enet.files.table import Table
from spark_enet.results.fit import Quality


@dataclass(frozen=True)
class Score:
    """The `quality` is that of the `labelled` rows: those with a prediction, and a label that is a number."""

    rows: int
    nulls: int
    filled: int
    unseen: dict[str, int]
    labelled: int
    quality: Quality | None
    warnings: list[str]


class Scorecard:
    """`result` is ready once `frame` has been written."""

    def __init__(self, scored: DataFrame, table: Table, model: SubsampledElasticNetModel) -> None:
        self.features, self.about_mean = model.toLocal().features, model.getFitIntercept()
        self.label, weight = (self._scalar(table, name) for name in (model.getLabelCol(), model.getWeightCol()))
        prediction, shown = sql.name(model.getPredictionCol()), [sql.name(name) for name in scored.columns]
        terms = {"rows": "1", "nulls": f"int({prediction} IS NULL)", "filled": self._missing()}
        terms |= {
            f"unseen{at}": f"int({self.features.unseen_sql(name)})" for at, name in enumerate(self.features.levels)
        }
        if self.label is not None:
            label, name = table.number_sql(self.label), sql.name(self.label)
            terms |= {"y": label, "r": f"{label} - {prediction}", "w": table.number_sql(weight) if weight else "1D"}
            terms["words"] = f"int({name} IS NOT NULL AND {label} IS NULL)"
            if table.parsed_from_text and table.is_all_numbers(self.label):
                shown[scored.columns.index(self.label)] = f"{label} AS {name}"
        scratch = "_score"
        while any(name.lower().startswith(scratch) for name in scored.columns):
            scratch += "_"
        self.center = (
            model.intercept if model.labelMean is None else model.labelMean
        )  # squares about it keep their digits
        totals = {name: f"{scratch}{name}" for name in terms if name not in ("y", "r", "w")}
        if self.label is not None:
            y, r, w = (f"{scratch}{name}" for name in "yrw")
            gap, usable = f"({y} - {sql.number(self.center)})", f"{w} > 0 AND abs({w} * {r}) < double('inf')"
            sums = {
                "labelled": "1",
                "weight": w,
                "gaps": f"{w} * {gap}",
                "spread": f"{w} * {gap} * {gap}",
                "errors": f"{w} * {r} * {r}",
            }
            totals |= {name: f"IF({usable}, {value}, 0)" for name, value in sums.items()}
        self.observation = Observation()
        wider = scored.selectExpr(*shown, *(f"{value} AS {scratch}{name}" for name, value in terms.items()))
        observed = wider.observe(
            self.observation, *(F.expr(f"sum({value})").alias(name) for name, value in totals.items())
        )
        self.frame = observed.drop(*(f"{scratch}{name}" for name in terms))

    @staticmethod
    def _scalar(table: Table, name: str | None) -> str | None:
        found = table.find(name) if name else None
        return found if found and table.columns[found] in ("number", "text") else None

    def _missing(self) -> str:
        features = self.features
        if not features.fills or features.vector:
            return "0"
        return sql.total([f"int({features.missing_sql(column)})" for column in features.columns])

    def result(self) -> Score:
        found = {name: value or 0 for name, value in self.observation.get.items()}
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
            quality = Quality.of(found["errors"] / weight, square, estimated=False)
        if found.get("words") and quality:
            warnings.append(
                f"{found['words']:,} values of the label {self.label!r} are not numbers, and count as missing."
            )
        return Score(
            found["rows"], found["nulls"], found["filled"], unseen, found.get("labelled", 0), quality, warnings
        )
