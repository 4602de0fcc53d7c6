# Generated from declarations.py by `python -m tests.ml.write_stub`. Do not edit.

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import TypedDict

from pyspark.ml.linalg import Matrix, Vector
from pyspark.ml.param import Param
from typing_extensions import Self, Unpack

from spark_enet.ml.declared_params import DeclaredParams

class _SharedParams(TypedDict, total=False):
    featuresCol: str | None
    featuresCols: Iterable[str] | None
    categoricalCols: Iterable[str] | None
    referenceLevels: str | Iterable[str | float] | Mapping[str, str | float] | None
    handleInvalid: str | None
    labelCol: str | None
    weightCol: str | None
    predictionCol: str | None
    regParam: float | None
    fitIntercept: bool | None
    maxIter: int | None
    tol: float | None
    method: str | None
    pilotSize: int | None
    sketchSize: int | None
    sampleMemoryMB: int | None
    directRead: bool | None
    seed: int | None
    aggregationDepth: int | None

class SharedParams(DeclaredParams):
    def __init__(self, **params: Unpack[_SharedParams]) -> None: ...
    def setParams(self, **params: Unpack[_SharedParams]) -> Self: ...  # type: ignore[override, unused-ignore]
    featuresCol: Param[str]
    """the vector or array column of features."""
    def getFeaturesCol(self) -> str:
        """Get featuresCol: the vector or array column of features."""
    def setFeaturesCol(self, value: str | None) -> Self:
        """Set featuresCol: the vector or array column of features."""
    featuresCols: Param[list[str]]
    """plain feature columns, in place of featuresCol."""
    def getFeaturesCols(self) -> list[str] | None:
        """Get featuresCols: plain feature columns, in place of featuresCol."""
    def setFeaturesCols(self, value: Iterable[str] | None) -> Self:
        """Set featuresCols: plain feature columns, in place of featuresCol."""
    categoricalCols: Param[list[str]]
    """which of featuresCols to one-hot encode."""
    def getCategoricalCols(self) -> list[str] | None:
        """Get categoricalCols: which of featuresCols to one-hot encode."""
    def setCategoricalCols(self, value: Iterable[str] | None) -> Self:
        """Set categoricalCols: which of featuresCols to one-hot encode."""
    referenceLevels: Param[str | list[str] | dict[str, str]]
    """each categorical column's level to leave out, or 'most frequent'."""
    def getReferenceLevels(self) -> str | list[str] | dict[str, str] | None:
        """Get referenceLevels: each categorical column's level to leave out, or 'most frequent'."""
    def setReferenceLevels(self, value: str | Iterable[str | float] | Mapping[str, str | float] | None) -> Self:
        """Set referenceLevels: each categorical column's level to leave out, or 'most frequent'."""
    handleInvalid: Param[str]
    """for a missing value: error, skip its row, or impute the mean."""
    def getHandleInvalid(self) -> str:
        """Get handleInvalid: for a missing value: error, skip its row, or impute the mean."""
    def setHandleInvalid(self, value: str | None) -> Self:
        """Set handleInvalid: for a missing value: error, skip its row, or impute the mean."""
    labelCol: Param[str]
    """the label column."""
    def getLabelCol(self) -> str:
        """Get labelCol: the label column."""
    def setLabelCol(self, value: str | None) -> Self:
        """Set labelCol: the label column."""
    weightCol: Param[str]
    """the column of row weights."""
    def getWeightCol(self) -> str | None:
        """Get weightCol: the column of row weights."""
    def setWeightCol(self, value: str | None) -> Self:
        """Set weightCol: the column of row weights."""
    predictionCol: Param[str]
    """the column that transform adds."""
    def getPredictionCol(self) -> str:
        """Get predictionCol: the column that transform adds."""
    def setPredictionCol(self, value: str | None) -> Self:
        """Set predictionCol: the column that transform adds."""
    regParam: Param[float]
    """the strength of the penalty."""
    def getRegParam(self) -> float:
        """Get regParam: the strength of the penalty."""
    def setRegParam(self, value: float | None) -> Self:
        """Set regParam: the strength of the penalty."""
    fitIntercept: Param[bool]
    """fit an unpenalised intercept."""
    def getFitIntercept(self) -> bool:
        """Get fitIntercept: fit an unpenalised intercept."""
    def setFitIntercept(self, value: bool | None) -> Self:
        """Set fitIntercept: fit an unpenalised intercept."""
    maxIter: Param[int]
    """if it is set, the most Newton steps that a solver takes; otherwise a fit converges."""
    def getMaxIter(self) -> int:
        """Get maxIter: if it is set, the most Newton steps that a solver takes; otherwise a fit converges."""
    def setMaxIter(self, value: int | None) -> Self:
        """Set maxIter: if it is set, the most Newton steps that a solver takes; otherwise a fit converges."""
    tol: Param[float]
    """the tolerance of the solvers and of refinement."""
    def getTol(self) -> float:
        """Get tol: the tolerance of the solvers and of refinement."""
    def setTol(self, value: float | None) -> Self:
        """Set tol: the tolerance of the solvers and of refinement."""
    method: Param[str]
    """posp samples the rows that matter most; exact fits every row; auto gives the full fit's answer as quickly as it
    can; lopt, leverage and uniform sample more crudely."""
    def getMethod(self) -> str:
        """Get method: posp samples the rows that matter most; exact fits every row; auto gives the full fit's answer as
        quickly as it can; lopt, leverage and uniform sample more crudely."""
    def setMethod(self, value: str | None) -> Self:
        """Set method: posp samples the rows that matter most; exact fits every row; auto gives the full fit's answer as
        quickly as it can; lopt, leverage and uniform sample more crudely."""
    pilotSize: Param[int]
    """rows in the first, uniform sample, the pilot (default: 40 a feature, at least 20,000)."""
    def getPilotSize(self) -> int | None:
        """Get pilotSize: rows in the first, uniform sample, the pilot (default: 40 a feature, at least 20,000)."""
    def setPilotSize(self, value: int | None) -> Self:
        """Set pilotSize: rows in the first, uniform sample, the pilot (default: 40 a feature, at least 20,000)."""
    sketchSize: Param[int]
    """rows in the sample that is fitted, the sketch (default: as for the pilot)."""
    def getSketchSize(self) -> int | None:
        """Get sketchSize: rows in the sample that is fitted, the sketch (default: as for the pilot)."""
    def setSketchSize(self, value: int | None) -> Self:
        """Set sketchSize: rows in the sample that is fitted, the sketch (default: as for the pilot)."""
    sampleMemoryMB: Param[int]
    """the most that a sample of default size may take."""
    def getSampleMemoryMB(self) -> int:
        """Get sampleMemoryMB: the most that a sample of default size may take."""
    def setSampleMemoryMB(self, value: int | None) -> Self:
        """Set sampleMemoryMB: the most that a sample of default size may take."""
    directRead: Param[bool]
    """let the tasks read a DataFrame's files and compute its steps, which is much faster."""
    def getDirectRead(self) -> bool:
        """Get directRead: let the tasks read a DataFrame's files and compute its steps, which is much faster."""
    def setDirectRead(self, value: bool | None) -> Self:
        """Set directRead: let the tasks read a DataFrame's files and compute its steps, which is much faster."""
    seed: Param[int]
    """the seed of every random choice."""
    def getSeed(self) -> int:
        """Get seed: the seed of every random choice."""
    def setSeed(self, value: int | None) -> Self:
        """Set seed: the seed of every random choice."""
    aggregationDepth: Param[int]
    """the depth of Spark's treeAggregate: accepted for Spark's sake, and has no effect."""
    def getAggregationDepth(self) -> int:
        """Get aggregationDepth: the depth of Spark's treeAggregate: accepted for Spark's sake, and has no effect."""
    def setAggregationDepth(self, value: int | None) -> Self:
        """Set aggregationDepth: the depth of Spark's treeAggregate: accepted for Spark's sake, and has no effect."""

class _FitParams(_SharedParams, total=False):
    offsetCol: str | None
    exposureCol: str | None
    elasticNetParam: float | None
    family: str | None
    variancePower: float | None
    loss: str | None
    epsilon: float | None
    penaltyFactors: float | Iterable[float | None] | Mapping[str, float | None] | Vector | None
    lowerBoundsOnCoefficients: float | Iterable[float | None] | Mapping[str, float | None] | Vector | None
    upperBoundsOnCoefficients: float | Iterable[float | None] | Mapping[str, float | None] | Vector | None
    standardization: bool | None
    convention: str | None
    smoothing: float | None
    exactL1: bool | None
    pilotFrom: str | None
    replacement: bool | None
    uniformMix: float | None
    hessian: str | None
    scoreRank: int | None
    correction: bool | None
    refinePasses: int | None
    statisticsPath: str | PathLike[str] | None
    solver: str | None
    maxBlockSizeInMB: float | None

class FitParams(SharedParams):
    def __init__(self, **params: Unpack[_FitParams]) -> None: ...
    def setParams(self, **params: Unpack[_FitParams]) -> Self: ...  # type: ignore[override, unused-ignore]
    offsetCol: Param[str]
    """a column that is added to the linear predictor."""
    def getOffsetCol(self) -> str | None:
        """Get offsetCol: a column that is added to the linear predictor."""
    def setOffsetCol(self, value: str | None) -> Self:
        """Set offsetCol: a column that is added to the linear predictor."""
    exposureCol: Param[str]
    """a column whose logarithm is the offset."""
    def getExposureCol(self) -> str | None:
        """Get exposureCol: a column whose logarithm is the offset."""
    def setExposureCol(self, value: str | None) -> Self:
        """Set exposureCol: a column whose logarithm is the offset."""
    elasticNetParam: Param[float]
    """the penalty's mix, from 0 (ridge) to 1 (lasso)."""
    def getElasticNetParam(self) -> float:
        """Get elasticNetParam: the penalty's mix, from 0 (ridge) to 1 (lasso)."""
    def setElasticNetParam(self, value: float | None) -> Self:
        """Set elasticNetParam: the penalty's mix, from 0 (ridge) to 1 (lasso)."""
    family: Param[str]
    """gaussian, binomial (for two classes), poisson, gamma or tweedie."""
    def getFamily(self) -> str:
        """Get family: gaussian, binomial (for two classes), poisson, gamma or tweedie."""
    def setFamily(self, value: str | None) -> Self:
        """Set family: gaussian, binomial (for two classes), poisson, gamma or tweedie."""
    variancePower: Param[float]
    """the power of the mean that a tweedie label's variance grows with."""
    def getVariancePower(self) -> float:
        """Get variancePower: the power of the mean that a tweedie label's variance grows with."""
    def setVariancePower(self, value: float | None) -> Self:
        """Set variancePower: the power of the mean that a tweedie label's variance grows with."""
    loss: Param[str]
    """squaredError, or huber, which resists outliers."""
    def getLoss(self) -> str:
        """Get loss: squaredError, or huber, which resists outliers."""
    def setLoss(self, value: str | None) -> Self:
        """Set loss: squaredError, or huber, which resists outliers."""
    epsilon: Param[float]
    """where the Huber loss turns linear, in units of its scale."""
    def getEpsilon(self) -> float:
        """Get epsilon: where the Huber loss turns linear, in units of its scale."""
    def setEpsilon(self, value: float | None) -> Self:
        """Set epsilon: where the Huber loss turns linear, in units of its scale."""
    penaltyFactors: Param[float | list[float | None] | dict[str, float | None]]
    """a factor on each feature's penalty, as a list or by name; 0 is none."""
    def getPenaltyFactors(self) -> float | list[float | None] | dict[str, float | None] | None:
        """Get penaltyFactors: a factor on each feature's penalty, as a list or by name; 0 is none."""
    def setPenaltyFactors(
        self, value: float | Iterable[float | None] | Mapping[str, float | None] | Vector | None
    ) -> Self:
        """Set penaltyFactors: a factor on each feature's penalty, as a list or by name; 0 is none."""
    lowerBoundsOnCoefficients: Param[float | list[float | None] | dict[str, float | None]]
    """one lower bound for all, a list, or by name."""
    def getLowerBoundsOnCoefficients(self) -> float | list[float | None] | dict[str, float | None] | None:
        """Get lowerBoundsOnCoefficients: one lower bound for all, a list, or by name."""
    def setLowerBoundsOnCoefficients(
        self, value: float | Iterable[float | None] | Mapping[str, float | None] | Vector | None
    ) -> Self:
        """Set lowerBoundsOnCoefficients: one lower bound for all, a list, or by name."""
    upperBoundsOnCoefficients: Param[float | list[float | None] | dict[str, float | None]]
    """one upper bound for all, a list, or by name."""
    def getUpperBoundsOnCoefficients(self) -> float | list[float | None] | dict[str, float | None] | None:
        """Get upperBoundsOnCoefficients: one upper bound for all, a list, or by name."""
    def setUpperBoundsOnCoefficients(
        self, value: float | Iterable[float | None] | Mapping[str, float | None] | Vector | None
    ) -> Self:
        """Set upperBoundsOnCoefficients: one upper bound for all, a list, or by name."""
    standardization: Param[bool]
    """penalise coefficients in standard deviations."""
    def getStandardization(self) -> bool:
        """Get standardization: penalise coefficients in standard deviations."""
    def setStandardization(self, value: bool | None) -> Self:
        """Set standardization: penalise coefficients in standard deviations."""
    convention: Param[str]
    """whose scaling of the penalty to follow: spark, sklearn or paper."""
    def getConvention(self) -> str:
        """Get convention: whose scaling of the penalty to follow: spark, sklearn or paper."""
    def setConvention(self, value: str | None) -> Self:
        """Set convention: whose scaling of the penalty to follow: spark, sklearn or paper."""
    smoothing: Param[float]
    """how sharply the smooth stand-in for the L1 penalty bends at zero."""
    def getSmoothing(self) -> float:
        """Get smoothing: how sharply the smooth stand-in for the L1 penalty bends at zero."""
    def setSmoothing(self, value: float | None) -> Self:
        """Set smoothing: how sharply the smooth stand-in for the L1 penalty bends at zero."""
    exactL1: Param[bool]
    """finish on the true L1 penalty, with exact zeros."""
    def getExactL1(self) -> bool:
        """Get exactL1: finish on the true L1 penalty, with exact zeros."""
    def setExactL1(self, value: bool | None) -> Self:
        """Set exactL1: finish on the true L1 penalty, with exact zeros."""
    pilotFrom: Param[str]
    """partitions reads only a few for the pilot; rows reads all."""
    def getPilotFrom(self) -> str:
        """Get pilotFrom: partitions reads only a few for the pilot; rows reads all."""
    def setPilotFrom(self, value: str | None) -> Self:
        """Set pilotFrom: partitions reads only a few for the pilot; rows reads all."""
    replacement: Param[bool]
    """sample with replacement."""
    def getReplacement(self) -> bool:
        """Get replacement: sample with replacement."""
    def setReplacement(self, value: bool | None) -> Self:
        """Set replacement: sample with replacement."""
    uniformMix: Param[float]
    """the share of the sampling probability that is spread evenly over the rows."""
    def getUniformMix(self) -> float:
        """Get uniformMix: the share of the sampling probability that is spread evenly over the rows."""
    def setUniformMix(self, value: float | None) -> Self:
        """Set uniformMix: the share of the sampling probability that is spread evenly over the rows."""
    hessian: Param[str]
    """which rows give the curvature for the scores: pilot, or full at one more scan."""
    def getHessian(self) -> str:
        """Get hessian: which rows give the curvature for the scores: pilot, or full at one more scan."""
    def setHessian(self, value: str | None) -> Self:
        """Set hessian: which rows give the curvature for the scores: pilot, or full at one more scan."""
    scoreRank: Param[int]
    """random directions that make the scores quicker to compute, or 0 for exact scores."""
    def getScoreRank(self) -> int | None:
        """Get scoreRank: random directions that make the scores quicker to compute, or 0 for exact scores."""
    def setScoreRank(self, value: int | None) -> Self:
        """Set scoreRank: random directions that make the scores quicker to compute, or 0 for exact scores."""
    correction: Param[bool]
    """correct the sample's fit with exact totals from the scan."""
    def getCorrection(self) -> bool:
        """Get correction: correct the sample's fit with exact totals from the scan."""
    def setCorrection(self, value: bool | None) -> Self:
        """Set correction: correct the sample's fit with exact totals from the scan."""
    refinePasses: Param[int]
    """the most further scans toward the exact fit (default: those that a fit needs to check and mend itself)."""
    def getRefinePasses(self) -> int | None:
        """Get refinePasses: the most further scans toward the exact fit (default: those that a fit needs to check and
        mend itself)."""
    def setRefinePasses(self, value: int | None) -> Self:
        """Set refinePasses: the most further scans toward the exact fit (default: those that a fit needs to check and
        mend itself)."""
    statisticsPath: Param[str]
    """a folder for the sums of each file, so that a refit reads only new files."""
    def getStatisticsPath(self) -> str | None:
        """Get statisticsPath: a folder for the sums of each file, so that a refit reads only new files."""
    def setStatisticsPath(self, value: str | PathLike[str] | None) -> Self:
        """Set statisticsPath: a folder for the sums of each file, so that a refit reads only new files."""
    solver: Param[str]
    """Spark's solver: accepted for Spark's sake, and has no effect."""
    def getSolver(self) -> str:
        """Get solver: Spark's solver: accepted for Spark's sake, and has no effect."""
    def setSolver(self, value: str | None) -> Self:
        """Set solver: Spark's solver: accepted for Spark's sake, and has no effect."""
    maxBlockSizeInMB: Param[float]
    """the size of Spark's blocks: accepted for Spark's sake, and has no effect."""
    def getMaxBlockSizeInMB(self) -> float:
        """Get maxBlockSizeInMB: the size of Spark's blocks: accepted for Spark's sake, and has no effect."""
    def setMaxBlockSizeInMB(self, value: float | None) -> Self:
        """Set maxBlockSizeInMB: the size of Spark's blocks: accepted for Spark's sake, and has no effect."""

class _TuningParams(_FitParams, total=False):
    regParams: Iterable[float] | None
    elasticNetParams: Iterable[float] | None
    numFolds: int | None
    foldCol: str | None
    pathLength: int | None
    pathRatio: float | None
    selectionRule: str | None

class TuningParams(FitParams):
    def __init__(self, **params: Unpack[_TuningParams]) -> None: ...
    def setParams(self, **params: Unpack[_TuningParams]) -> Self: ...  # type: ignore[override, unused-ignore]
    regParams: Param[list[float]]
    """the values of regParam to try (by default an automatic path)."""
    def getRegParams(self) -> list[float] | None:
        """Get regParams: the values of regParam to try (by default an automatic path)."""
    def setRegParams(self, value: Iterable[float] | None) -> Self:
        """Set regParams: the values of regParam to try (by default an automatic path)."""
    elasticNetParams: Param[list[float]]
    """the values of elasticNetParam to try (by default 0.1, 0.5, 1)."""
    def getElasticNetParams(self) -> list[float] | None:
        """Get elasticNetParams: the values of elasticNetParam to try (by default 0.1, 0.5, 1)."""
    def setElasticNetParams(self, value: Iterable[float] | None) -> Self:
        """Set elasticNetParams: the values of elasticNetParam to try (by default 0.1, 0.5, 1)."""
    numFolds: Param[int]
    """the number of folds."""
    def getNumFolds(self) -> int:
        """Get numFolds: the number of folds."""
    def setNumFolds(self, value: int | None) -> Self:
        """Set numFolds: the number of folds."""
    foldCol: Param[str]
    """a column of fold numbers from 0 (by default a hash of the row decides)."""
    def getFoldCol(self) -> str | None:
        """Get foldCol: a column of fold numbers from 0 (by default a hash of the row decides)."""
    def setFoldCol(self, value: str | None) -> Self:
        """Set foldCol: a column of fold numbers from 0 (by default a hash of the row decides)."""
    pathLength: Param[int]
    """penalties on each automatic path."""
    def getPathLength(self) -> int:
        """Get pathLength: penalties on each automatic path."""
    def setPathLength(self, value: int | None) -> Self:
        """Set pathLength: penalties on each automatic path."""
    pathRatio: Param[float]
    """a path's weakest penalty over its strongest; unless it is set, the path goes on while the error falls."""
    def getPathRatio(self) -> float:
        """Get pathRatio: a path's weakest penalty over its strongest; unless it is set, the path goes on while the
        error falls."""
    def setPathRatio(self, value: float | None) -> Self:
        """Set pathRatio: a path's weakest penalty over its strongest; unless it is set, the path goes on while the
        error falls."""
    selectionRule: Param[str]
    """min, or 1se for the one-standard-error rule."""
    def getSelectionRule(self) -> str:
        """Get selectionRule: min, or 1se for the one-standard-error rule."""
    def setSelectionRule(self, value: str | None) -> Self:
        """Set selectionRule: min, or 1se for the one-standard-error rule."""

class _LogisticParams(_SharedParams, total=False):
    elasticNetParam: float | None
    standardization: bool | None
    maxBlockSizeInMB: float | None
    family: str | None
    threshold: float | None
    thresholds: Iterable[float] | None
    probabilityCol: str | None
    rawPredictionCol: str | None
    lowerBoundsOnCoefficients: Matrix | None
    upperBoundsOnCoefficients: Matrix | None
    lowerBoundsOnIntercepts: Vector | Iterable[float] | None
    upperBoundsOnIntercepts: Vector | Iterable[float] | None

class LogisticParams(SharedParams):
    def __init__(self, **params: Unpack[_LogisticParams]) -> None: ...
    def setParams(self, **params: Unpack[_LogisticParams]) -> Self: ...  # type: ignore[override, unused-ignore]
    elasticNetParam: Param[float]
    """the penalty's mix, from 0 (ridge) to 1 (lasso)."""
    def getElasticNetParam(self) -> float:
        """Get elasticNetParam: the penalty's mix, from 0 (ridge) to 1 (lasso)."""
    def setElasticNetParam(self, value: float | None) -> Self:
        """Set elasticNetParam: the penalty's mix, from 0 (ridge) to 1 (lasso)."""
    standardization: Param[bool]
    """penalise coefficients in standard deviations."""
    def getStandardization(self) -> bool:
        """Get standardization: penalise coefficients in standard deviations."""
    def setStandardization(self, value: bool | None) -> Self:
        """Set standardization: penalise coefficients in standard deviations."""
    maxBlockSizeInMB: Param[float]
    """the size of Spark's blocks: accepted for Spark's sake, and has no effect."""
    def getMaxBlockSizeInMB(self) -> float:
        """Get maxBlockSizeInMB: the size of Spark's blocks: accepted for Spark's sake, and has no effect."""
    def setMaxBlockSizeInMB(self, value: float | None) -> Self:
        """Set maxBlockSizeInMB: the size of Spark's blocks: accepted for Spark's sake, and has no effect."""
    family: Param[str]
    """auto, binomial or multinomial."""
    def getFamily(self) -> str:
        """Get family: auto, binomial or multinomial."""
    def setFamily(self, value: str | None) -> Self:
        """Set family: auto, binomial or multinomial."""
    threshold: Param[float]
    """the probability above which 1 is predicted."""
    def getThreshold(self) -> float:
        """Get threshold: the probability above which 1 is predicted."""
    def setThreshold(self, value: float | None) -> Self:
        """Set threshold: the probability above which 1 is predicted."""
    thresholds: Param[list[float]]
    """a divisor of each class's probability, in place of threshold."""
    def getThresholds(self) -> list[float] | None:
        """Get thresholds: a divisor of each class's probability, in place of threshold."""
    def setThresholds(self, value: Iterable[float] | None) -> Self:
        """Set thresholds: a divisor of each class's probability, in place of threshold."""
    probabilityCol: Param[str]
    """the column of the classes' probabilities that transform adds."""
    def getProbabilityCol(self) -> str:
        """Get probabilityCol: the column of the classes' probabilities that transform adds."""
    def setProbabilityCol(self, value: str | None) -> Self:
        """Set probabilityCol: the column of the classes' probabilities that transform adds."""
    rawPredictionCol: Param[str]
    """the column of the classes' log odds that transform adds."""
    def getRawPredictionCol(self) -> str:
        """Get rawPredictionCol: the column of the classes' log odds that transform adds."""
    def setRawPredictionCol(self, value: str | None) -> Self:
        """Set rawPredictionCol: the column of the classes' log odds that transform adds."""
    lowerBoundsOnCoefficients: Param[Matrix]
    """a matrix of lower bounds, with one row for two classes."""
    def getLowerBoundsOnCoefficients(self) -> Matrix | None:
        """Get lowerBoundsOnCoefficients: a matrix of lower bounds, with one row for two classes."""
    def setLowerBoundsOnCoefficients(self, value: Matrix | None) -> Self:
        """Set lowerBoundsOnCoefficients: a matrix of lower bounds, with one row for two classes."""
    upperBoundsOnCoefficients: Param[Matrix]
    """a matrix of upper bounds, with one row for two classes."""
    def getUpperBoundsOnCoefficients(self) -> Matrix | None:
        """Get upperBoundsOnCoefficients: a matrix of upper bounds, with one row for two classes."""
    def setUpperBoundsOnCoefficients(self, value: Matrix | None) -> Self:
        """Set upperBoundsOnCoefficients: a matrix of upper bounds, with one row for two classes."""
    lowerBoundsOnIntercepts: Param[Vector]
    """a vector of lower bounds, with which Spark's solver fits."""
    def getLowerBoundsOnIntercepts(self) -> Vector | None:
        """Get lowerBoundsOnIntercepts: a vector of lower bounds, with which Spark's solver fits."""
    def setLowerBoundsOnIntercepts(self, value: Vector | Iterable[float] | None) -> Self:
        """Set lowerBoundsOnIntercepts: a vector of lower bounds, with which Spark's solver fits."""
    upperBoundsOnIntercepts: Param[Vector]
    """a vector of upper bounds, with which Spark's solver fits."""
    def getUpperBoundsOnIntercepts(self) -> Vector | None:
        """Get upperBoundsOnIntercepts: a vector of upper bounds, with which Spark's solver fits."""
    def setUpperBoundsOnIntercepts(self, value: Vector | Iterable[float] | None) -> Self:
        """Set upperBoundsOnIntercepts: a vector of upper bounds, with which Spark's solver fits."""

class _GeneralizedParams(_SharedParams, total=False):
    offsetCol: str | None
    exposureCol: str | None
    family: str | None
    link: str | None
    variancePower: float | None
    linkPower: float | None
    linkPredictionCol: str | None
    solver: str | None

class GeneralizedParams(SharedParams):
    def __init__(self, **params: Unpack[_GeneralizedParams]) -> None: ...
    def setParams(self, **params: Unpack[_GeneralizedParams]) -> Self: ...  # type: ignore[override, unused-ignore]
    offsetCol: Param[str]
    """a column that is added to the linear predictor."""
    def getOffsetCol(self) -> str | None:
        """Get offsetCol: a column that is added to the linear predictor."""
    def setOffsetCol(self, value: str | None) -> Self:
        """Set offsetCol: a column that is added to the linear predictor."""
    exposureCol: Param[str]
    """a column whose logarithm is the offset."""
    def getExposureCol(self) -> str | None:
        """Get exposureCol: a column whose logarithm is the offset."""
    def setExposureCol(self, value: str | None) -> Self:
        """Set exposureCol: a column whose logarithm is the offset."""
    family: Param[str]
    """gaussian, binomial, poisson, gamma or tweedie."""
    def getFamily(self) -> str:
        """Get family: gaussian, binomial, poisson, gamma or tweedie."""
    def setFamily(self, value: str | None) -> Self:
        """Set family: gaussian, binomial, poisson, gamma or tweedie."""
    link: Param[str]
    """the link of any family but tweedie (by default its canonical one)."""
    def getLink(self) -> str | None:
        """Get link: the link of any family but tweedie (by default its canonical one)."""
    def setLink(self, value: str | None) -> Self:
        """Set link: the link of any family but tweedie (by default its canonical one)."""
    variancePower: Param[float]
    """the power of the mean that a tweedie label's variance grows with."""
    def getVariancePower(self) -> float:
        """Get variancePower: the power of the mean that a tweedie label's variance grows with."""
    def setVariancePower(self, value: float | None) -> Self:
        """Set variancePower: the power of the mean that a tweedie label's variance grows with."""
    linkPower: Param[float]
    """tweedie's link, with 0 for the log (default: 1 - variancePower)."""
    def getLinkPower(self) -> float | None:
        """Get linkPower: tweedie's link, with 0 for the log (default: 1 - variancePower)."""
    def setLinkPower(self, value: float | None) -> Self:
        """Set linkPower: tweedie's link, with 0 for the log (default: 1 - variancePower)."""
    linkPredictionCol: Param[str]
    """a column of the linear predictor for transform to add."""
    def getLinkPredictionCol(self) -> str | None:
        """Get linkPredictionCol: a column of the linear predictor for transform to add."""
    def setLinkPredictionCol(self, value: str | None) -> Self:
        """Set linkPredictionCol: a column of the linear predictor for transform to add."""
    solver: Param[str]
    """Spark's solver: accepted for Spark's sake, and has no effect."""
    def getSolver(self) -> str:
        """Get solver: Spark's solver: accepted for Spark's sake, and has no effect."""
    def setSolver(self, value: str | None) -> Self:
        """Set solver: Spark's solver: accepted for Spark's sake, and has no effect."""
