"""What LogisticRegression and GeneralizedLinearRegression share: the full fit, or else Spark's own solver.

A model that only Spark can fit is an object of Spark's own class, which has all that Spark's has.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from pyspark.sql import DataFrame

from spark_enet import sql
from spark_enet.core.families.family import Family
from spark_enet.core.model.objective import Objective
from spark_enet.errors import InputChanged, InputError, NotConverged, explained, logger
from spark_enet.ml.handover import handed_over, what_spark_lacks
from spark_enet.ml.linear_estimator import GridEstimator, M
from spark_enet.ml.params import LinearParams
from spark_enet.ml.persistence import Saveable
from spark_enet.ml.spark_models import active_session, jvm_name
from spark_enet.ml.statistics import SufficientStatistics
from spark_enet.pipeline.report.fits import with_remarks
from spark_enet.pipeline.sums.fitting import GridOf
from spark_enet.results.fit import Fit
from spark_enet.runtime.session import persisted
from spark_enet.sources.binding import is_dataframe
from spark_enet.store.paths import Place


class NeedsSpark(InputError):
    """Spark's own solver is to fit this model. The message is a clause that says why."""


class DropInParams(LinearParams, Saveable):
    """It stands in for the `_spark_class`, and opens what that has saved."""

    _spark_class: ClassVar[type[Any]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_spark_class" in vars(cls):
            cls._also_opens = (jvm_name(cls._spark_class),)

    @abstractmethod
    def _family(self) -> Family:
        """It raises NeedsSpark for one that is not ours."""

    def _objective(self) -> Objective:
        """maxIter and tol are meant for Spark's solver. They may ask for more than the full fit, but never for less."""
        return Objective(
            fit_intercept=self.getFitIntercept(),
            max_iter=max(self.getMaxIter(), Objective.max_iter),
            tol=min(self.getTol(), Objective.tol),
            family=self._family(),
        )

    @classmethod
    def _load(cls, saved: dict[str, Any], place: Place) -> Any:
        if saved["class"] != jvm_name(cls._spark_class):
            return super()._load(saved, place)
        with explained(f"Spark cannot read {place}"):
            theirs = cls._spark_class.read().session(place.spark or active_session()).load(place.uri)
        return cls._from_spark(theirs)

    @classmethod
    def _from_spark(cls, theirs: Any) -> Any:
        return cls()._with_params_of(theirs)

    def _with_params_of(self, theirs: Any) -> Any:
        given = {param.name: theirs.getOrDefault(param) for param in theirs.params if theirs.isSet(param)}
        return self._resetUid(theirs.uid).setParams(**given)


class FittedBySpark:
    """Mixed into one of Spark's models. Its summary gets the figures that every model of ours has."""

    _notes: Sequence[str] = ()

    @classmethod
    def adopt(cls, model: Any, *notes: str) -> Any:
        model.__class__, model._notes = cls, notes
        return model

    @classmethod
    def read(cls) -> Any:
        """Spark's reader knows only Spark's own class, which is the last base."""
        sparks: Any = cls.__bases__[-1]
        return sparks.read()

    @property
    def summary(self) -> Any:
        summary = super().summary  # type: ignore[misc]
        steps = summary.numIterations if hasattr(type(summary), "numIterations") else summary.totalIterations
        summary.numPasses, summary.method = steps + 2.0, "spark"
        summary.warnings, summary.notes = [], list(self._notes)
        return summary


class DropIn(DropInParams, GridEstimator[M]):
    _fitted_by_spark: ClassVar[type[FittedBySpark]]

    def _fit_together(self, estimators: Sequence[GridEstimator[M]], dataset: Any) -> list[M]:
        try:
            return super()._fit_together(estimators, dataset)
        except NeedsSpark as reason:
            if lack := what_spark_lacks(self._spark_class, self, dataset):
                raise InputError(f"Only Spark's own solver fits this model, since {reason}. {lack}") from None
            note = f"Spark's own solver fitted this model, since {reason}."
        except NotConverged as failure:
            if what_spark_lacks(self._spark_class, self, dataset):
                raise
            note = handed_over(failure)
        logger.warning(note)
        return [self._fitted_by_spark.adopt(self._sparks(each).fit(dataset), note) for each in estimators]

    def _sparks(self, estimator: LinearParams) -> Any:
        """Spark's estimator, under our uid. Its model inherits that, and ignores a map of params with another."""
        kind = self._spark_class
        theirs = kind(**{name: value for name, value in estimator._given().items() if hasattr(kind, name)})
        theirs._java_obj = theirs._new_java_obj(jvm_name(kind), estimator.uid)
        return theirs._resetUid(estimator.uid)

    def _fit_table(self, dataset: Any, grid_of: GridOf) -> list[Fit]:
        if isinstance(dataset, SufficientStatistics):
            raise InputError("Statistics cannot give this fit, which needs the rows themselves. Fit the table itself.")
        try:
            return super()._fit_table(dataset, grid_of)
        except InputChanged:
            if not is_dataframe(dataset):
                raise
        return self._fit_persisted(dataset, grid_of)

    def _fit_persisted(self, frame: DataFrame, grid_of: GridOf) -> list[Fit]:
        """Spark's solver caches its rows too. Ours are cached only once they have been seen to change."""
        roles, folds = self._roles(frame), (self._fold_column or ())[:1]
        needed = frame.selectExpr(*map(sql.name, dict.fromkeys([*roles.features, *roles.scalars, *folds])))
        with persisted(needed):
            try:
                fits = super()._fit_table(needed, grid_of)
            except InputChanged:
                raise NeedsSpark("the rows change from one scan to the next, and could not be cached") from None
        note = "The rows changed from one scan to the next, so they were cached, and the fit began again."
        return [with_remarks(fit, [note]) for fit in fits]
