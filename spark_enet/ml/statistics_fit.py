"""Fitting SufficientStatistics in place of a table."""

from dataclasses import replace
from typing import Any, TypeVar

from spark_enet.errors import InputError
from spark_enet.ml.params import ElasticNetParams
from spark_enet.ml.statistics import SufficientStatistics, differences
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.settings import Settings
from spark_enet.pipeline.sums.fitting import GridOf, SummedTable, fit_sums, require_sums_suffice
from spark_enet.results.fit import Fit
from spark_enet.sources.base import Reading
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.columns.schema import NUMBER, Field, Schema
from spark_enet.sources.columns.validation import Columns

E = TypeVar("E", bound=ElasticNetParams)
_SCALARS = ("labelCol", "weightCol", "offsetCol", "exposureCol")
_COLUMNS = ("featuresCol", "featuresCols", "categoricalCols", *_SCALARS, "handleInvalid")
_UNUSED_BY_ARRAYS = ("featuresCol", "featuresCols", *_SCALARS, "foldCol")


def suited_to(dataset: Any, estimator: E) -> E:
    """For statistics, a copy of the estimator with their columns and folds. It must not ask for others.

    An estimator that names its features must agree in all its columns. Otherwise only those that it sets must.
    """
    if not isinstance(dataset, SufficientStatistics):
        return estimator
    theirs = {name: value for name, value in dataset._params().items() if estimator.hasParam(name) and name != "seed"}
    if estimator.hasParam("numFolds") and dataset.numFolds is None:
        raise InputError("These statistics have no folds to tune on. Make them with SubsampledElasticNetCV.summarize.")
    names_features = estimator.isSet("featuresCol") or estimator.isSet("featuresCols")
    asked = [name for name in theirs if estimator.isSet(name) or (names_features and name in _COLUMNS)]
    mine = {name: estimator._value(name) or None for name in asked}
    if mine.get("featuresCols"):
        del mine["featuresCol"]
    if dataset._from_arrays:
        mine = {name: value for name, value in mine.items() if name not in _UNUSED_BY_ARRAYS}
        theirs = {name: value for name, value in theirs.items() if name not in ("labelCol", "weightCol")}
    unlike = {name: value for name, value in mine.items() if _plain(name, value) != _plain(name, theirs[name])}
    if found := differences(unlike, theirs, "in the estimator", "in the statistics"):
        raise InputError(f"These statistics were made for other params: {found}.")
    if estimator.getCategoricalCols():  # a list of referenceLevels follows its order
        del theirs["categoricalCols"]
    return estimator.copy().setParams(**theirs)


def _plain(name: str, value: Any) -> Any:
    """A column's letter case does not count, nor does the order of categoricalCols."""
    if not isinstance(value, list):
        return value.lower() if isinstance(value, str) else value
    folded = [each.lower() for each in value]
    return sorted(folded) if name == "categoricalCols" else folded


def fit_statistics(statistics: SufficientStatistics, asked: Roles, settings: Settings, grid_of: GridOf) -> list[Fit]:
    """Of the roles that are `asked` for, only the reference levels are not the statistics' own."""
    require_sums_suffice(settings, asked)
    roles = replace(statistics._sums.roles, reference=asked.reference)
    if roles.reference:
        roles = Schema(Field(name, NUMBER, "double") for name in roles.features).resolve_features(roles)
    table = SummedTable(Columns(roles, statistics._features), Reading("statistics"))
    return fit_sums(Scanner(table), statistics._sums, settings, grid_of, rows_at_hand=False)
