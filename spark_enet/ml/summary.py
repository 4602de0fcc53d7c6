"""What a fit did, and how close it is to the full-data fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtr

from spark_enet.errors import SparkEnetError
from spark_enet.ml import display
from spark_enet.ml.evaluation import Evaluation
from spark_enet.pipeline.result import Fit, Tuning
from spark_enet.sketch import Sketch

if TYPE_CHECKING:
    from spark_enet.ml.model import SubsampledElasticNetModel


def _fact(name: str, doc: str) -> Any:
    return property(lambda summary: getattr(summary._fit.facts, name), doc=doc)


class TrainingSummary(Evaluation):
    """Printing it gives a coefficient table. Only the metrics that it inherits, such as r2, scan the table again."""

    def __init__(self, model: SubsampledElasticNetModel, fit: Fit, dataset: Any) -> None:
        super().__init__(model, dataset)
        self._fit = fit

    numInstances = _fact("rows", "Rows that the fit saw, less those skipped.")
    numSkipped = _fact("skipped_rows", "Rows left out by handleInvalid='skip'.")
    weightSum = _fact("weight_sum", "The total weight.")
    method = _fact("method", "The method that was used.")
    exact = _fact("exact", "Whether every row was fitted.")
    corrected = _fact("corrected", "Whether the exact gradient was used.")
    pilotSize = _fact("pilot_size", "Draws in the pilot.")
    sketchSize = _fact("sketch_size", "Draws in the sketch.")
    numCandidates = _fact("candidates", "Rows that the executors emitted, before thinning.")
    normalizer = _fact("normalizer", "S, the exact sum of the scores over all rows.")
    pilotIterations = _fact("pilot_steps", "Newton steps of the pilot's fit.")
    totalIterations = _fact("newton_steps", "Newton steps of the final fit.")
    converged = _fact("converged", "Whether the final fit met tol.")
    objective = _fact("objective", "The full table's objective: exact if dualityGap or gradientNorm is given.")
    objectiveHistory = _fact("objective_history", "The objective after each refinement pass, or else just once.")
    excessLoss = _fact("excess_loss", "The estimated objective - optimum.")
    relativeExcessLoss = _fact("relative_excess_loss", "excessLoss as a share of the objective.")
    dualityGap = _fact("duality_gap", "A certified bound on objective - optimum, for penalised exact or refined fits.")
    gradientNorm = _fact("gradient_norm", "The exact standardized gradient's norm, for exact or refined fits.")
    refinePasses = _fact("refine_passes", "Refinement scans that were made.")
    numScans = _fact("scans", "Passes over the table. A count that metadata answers is none.")
    driverBytes = _fact("driver_bytes", "Bytes that the executors sent to the driver.")
    stageSeconds = _fact("seconds", "Seconds by stage.")
    warnings = _fact("warnings", "The warnings that the fit gave.")
    notes = _fact("notes", "Remarks that are no cause for concern.")

    @property
    def tuning(self) -> Tuning | None:
        """The curve and the coefficient path, from SubsampledElasticNetCV."""
        return self._fit.tuning

    @property
    def sketch(self) -> Sketch:
        if self._fit.sketch is None:
            raise SparkEnetError(
                "This model has no sketch: method='exact' draws none, and a saved model does not hold its sketch "
                "(keep that with summary.sketch.save)."
            )
        return self._fit.sketch

    @property
    def samplingStandardErrors(self) -> list[float]:
        """How far each coefficient may be from the full-data fit's."""
        return self._fit.errors().sampling[:-1].tolist()

    @property
    def interceptSamplingStandardError(self) -> float:
        return float(self._fit.errors().sampling[-1])

    @property
    def coefficientStandardErrors(self) -> list[float]:
        """Spark's, with the sampling variance added. The intercept's, if there is one, comes last."""
        total = self._fit.errors().total
        if total is None:
            raise SparkEnetError(
                "Standard errors, t-values and p-values do not hold under an L1 penalty: set elasticNetParam=0. "
                "samplingStandardErrors gives the distance from the full-data fit under any penalty."
            )
        return total[: None if self._model.getFitIntercept() else -1].tolist()

    @property
    def tValues(self) -> list[float]:
        errors = self.coefficientStandardErrors
        estimates = np.append(self._fit.model.coefficients, self._fit.model.intercept)[: len(errors)]
        with np.errstate(divide="ignore", invalid="ignore"):
            return (estimates / errors).tolist()

    @property
    def pValues(self) -> list[float]:
        return (2.0 * stdtr(self.degreesOfFreedom, -np.abs(self.tValues))).tolist()

    def __repr__(self) -> str:
        return display.as_text(self._fit)

    def _repr_html_(self) -> str:
        return display.as_html(self._fit)
