"""The params, each declared once. The command line reads these without loading pyspark.ml, which is slow.

After a change, run `python -m tests.ml.write_stub`, so that editors and type checkers see it.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from spark_enet.core.families.family import DEFAULT_EPSILON, DEFAULT_POWER
from spark_enet.core.model.objective import CONVENTIONS, Objective
from spark_enet.core.problems.choice import FAMILIES, LOSSES
from spark_enet.errors import InputError
from spark_enet.ml.converters import (
    Converter,
    flag,
    in_any_case,
    list_of,
    matrix,
    number,
    one_of,
    path,
    per_feature,
    reference_levels,
    text,
    vector,
    whole,
)
from spark_enet.pipeline.settings import METHODS, PILOTS, Settings
from spark_enet.pipeline.tuning.search import RULES, Search

_THEIR_NAMES = {
    "alpha": "scikit-learn's alpha is {regParam}, with {convention} sklearn and {standardization} false; glmnet's "
    "alpha is {elasticNetParam}.",
    "alphas": "It is {regParams}, in tuning.",
    "lambda": "The penalty's strength is {regParam}.",
    "lambdas": "It is {regParams}, in tuning.",
    "l1ratio": "The penalty's mix is {elasticNetParam}.",
    "l1wt": "The penalty's mix is {elasticNetParam}.",
    "nalphas": "It is {pathLength}, in tuning.",
    "nlambda": "It is {pathLength}, in tuning.",
    "nfolds": "It is {numFolds}, in tuning.",
    "foldid": "It is {foldCol}, in tuning.",
    "standardize": "It is {standardization}.",
    "normalize": "It is {standardization}.",
    "intercept": "It is {fitIntercept}.",
    "randomstate": "It is {seed}.",
    "sampleweight": "It is {weightCol}.",
    "penaltyfactor": "It is {penaltyFactors}.",
    "positive": "Set {lowerBoundsOnCoefficients} to 0.",
    "lowerlimits": "It is {lowerBoundsOnCoefficients}.",
    "upperlimits": "It is {upperBoundsOnCoefficients}.",
}


@dataclass(frozen=True)
class Declaration:
    """A default of None leaves the param unset."""

    name: str
    converter: Converter
    default: Any
    doc: str

    def __call__(self, value: Any) -> Any:
        try:
            return self.converter.convert(value)
        except (ValueError, OverflowError) as wanted:
            raise InputError(f"{self.name} must be {wanted}, not {value!r:.80}.") from None

    @property
    def getter_type(self) -> str:
        return self.converter.gives + (" | None" if self.default is None else "")

    @property
    def setter_type(self) -> str:
        """None clears a param."""
        return f"{self.converter.takes} | None"

    def accessor(self, verb: str) -> tuple[str, str]:
        """The name and the docstring of the method that is to "get" or to "set" it."""
        return verb + self.name[0].upper() + self.name[1:], f"{verb.title()} {self.name}: {self.doc}."


_D = Declaration
_METHODS_DOC = (
    "posp samples the rows that matter most; exact fits every row; auto gives the full fit's answer as quickly as it "
    "can; lopt, leverage and uniform sample more crudely"
)
COLUMNS = (
    _D("featuresCol", text, "features", "the vector or array column of features"),
    _D("featuresCols", list_of(text), None, "plain feature columns, in place of featuresCol"),
    _D("categoricalCols", list_of(text, may_be_empty=True), None, "which of featuresCols to one-hot encode"),
    _D("labelCol", text, "label", "the label column"),
    _D("weightCol", text, None, "the column of row weights"),
    _D("offsetCol", text, None, "a column that is added to the linear predictor"),
    _D("exposureCol", text, None, "a column whose logarithm is the offset"),
    _D("predictionCol", text, "prediction", "the column that transform adds"),
)
FITTING = (
    _D("referenceLevels", reference_levels, None, "each categorical column's level to leave out, or 'most frequent'"),
    _D("regParam", number(0), 0.0, "the strength of the penalty"),
    _D("elasticNetParam", number(0, 1), 0.0, "the penalty's mix, from 0 (ridge) to 1 (lasso)"),
    _D(
        "family",
        one_of(*FAMILIES),
        "gaussian",
        "gaussian, binomial (for two classes), poisson, gamma or tweedie",
    ),
    _D("variancePower", number(1), DEFAULT_POWER, "the power of the mean that a tweedie label's variance grows with"),
    _D("loss", one_of(*LOSSES), "squaredError", "squaredError, or huber, which resists outliers"),
    _D("epsilon", number(1, above=True), DEFAULT_EPSILON, "where the Huber loss turns linear, in units of its scale"),
    _D("penaltyFactors", per_feature(), None, "a factor on each feature's penalty, as a list or by name; 0 is none"),
    _D("lowerBoundsOnCoefficients", per_feature(-math.inf), None, "one lower bound for all, a list, or by name"),
    _D("upperBoundsOnCoefficients", per_feature(math.inf), None, "one upper bound for all, a list, or by name"),
    _D("fitIntercept", flag, Objective.fit_intercept, "fit an unpenalised intercept"),
    _D("standardization", flag, Objective.standardization, "penalise coefficients in standard deviations"),
    _D("maxIter", whole(0), 100, "if it is set, the most Newton steps that a solver takes; otherwise a fit converges"),
    _D("tol", number(0), Objective.tol, "the tolerance of the solvers and of refinement"),
    _D(
        "convention",
        one_of(*CONVENTIONS),
        Objective.convention,
        "whose scaling of the penalty to follow: spark, sklearn or paper",
    ),
    _D(
        "smoothing",
        number(0, above=True),
        Objective.smoothing,
        "how sharply the smooth stand-in for the L1 penalty bends at zero",
    ),
    _D("exactL1", flag, Objective.exact_l1, "finish on the true L1 penalty, with exact zeros"),
    _D("method", one_of(*METHODS), Settings.method, _METHODS_DOC),
    _D(
        "pilotSize",
        whole(1),
        None,
        "rows in the first, uniform sample, the pilot (default: 40 a feature, at least 20,000)",
    ),
    _D("sketchSize", whole(1), None, "rows in the sample that is fitted, the sketch (default: as for the pilot)"),
    _D("pilotFrom", one_of(*PILOTS), Settings.pilot_from, "partitions reads only a few for the pilot; rows reads all"),
    _D("sampleMemoryMB", whole(1), Settings.sample_memory_mb, "the most that a sample of default size may take"),
    _D("replacement", flag, Settings.replacement, "sample with replacement"),
    _D(
        "uniformMix",
        number(0, 1),
        Settings.uniform_mix,
        "the share of the sampling probability that is spread evenly over the rows",
    ),
    _D(
        "hessian",
        one_of("pilot", "full"),
        Settings.hessian,
        "which rows give the curvature for the scores: pilot, or full at one more scan",
    ),
    _D("scoreRank", whole(0), None, "random directions that make the scores quicker to compute, or 0 for exact scores"),
    _D("correction", flag, Settings.correction, "correct the sample's fit with exact totals from the scan"),
    _D(
        "refinePasses",
        whole(0),
        None,
        "the most further scans toward the exact fit (default: those that a fit needs to check and mend itself)",
    ),
    _D(
        "handleInvalid",
        one_of("error", "skip", "impute"),
        "error",
        "for a missing value: error, skip its row, or impute the mean",
    ),
    _D("directRead", flag, True, "let the tasks read a DataFrame's files and compute its steps, which is much faster"),
    _D(
        "statisticsPath",
        path,
        None,
        "a folder for the sums of each file, so that a refit reads only new files",
    ),
    _D("seed", whole(), Settings.seed, "the seed of every random choice"),
)
_NO_EFFECT = "accepted for Spark's sake, and has no effect"
SPARK = (
    _D("solver", one_of("auto", "normal", "l-bfgs"), "auto", f"Spark's solver: {_NO_EFFECT}"),
    _D("aggregationDepth", whole(2), 2, f"the depth of Spark's treeAggregate: {_NO_EFFECT}"),
    _D("maxBlockSizeInMB", number(0), 0.0, f"the size of Spark's blocks: {_NO_EFFECT}"),
)
TUNING = (
    _D("regParams", list_of(number(0)), None, "the values of regParam to try (by default an automatic path)"),
    _D(
        "elasticNetParams", list_of(number(0, 1)), None, "the values of elasticNetParam to try (by default 0.1, 0.5, 1)"
    ),
    _D("numFolds", whole(2), Search.folds, "the number of folds"),
    _D("foldCol", text, None, "a column of fold numbers from 0 (by default a hash of the row decides)"),
    _D("pathLength", whole(1), Search.path_length, "penalties on each automatic path"),
    _D(
        "pathRatio",
        number(0, 1, above=True),
        Search.path_ratio,
        "a path's weakest penalty over its strongest; unless it is set, the path goes on while the error falls",
    ),
    _D("selectionRule", one_of(*RULES), Search.rule, "min, or 1se for the one-standard-error rule"),
)


def _picked(*names: str) -> tuple[Declaration, ...]:
    by_name = {each.name: each for each in COLUMNS + FITTING + SPARK}
    return tuple(by_name[name] for name in names)


def with_defaults(declared: tuple[Declaration, ...], **defaults: Any) -> tuple[Declaration, ...]:
    return tuple(replace(each, default=defaults.get(each.name, each.default)) for each in declared)


# Those that every estimator has.
SHARED = (
    *_picked("featuresCol", "featuresCols", "categoricalCols", "referenceLevels", "handleInvalid"),
    *_picked("labelCol", "weightCol", "predictionCol", "regParam", "fitIntercept", "maxIter", "tol"),
    *_picked("method", "pilotSize", "sketchSize", "sampleMemoryMB", "directRead", "seed", "aggregationDepth"),
)
LOGISTIC = (
    *_picked("elasticNetParam", "standardization", "maxBlockSizeInMB"),
    _D("family", in_any_case("auto", "binomial", "multinomial"), "auto", "auto, binomial or multinomial"),
    _D("threshold", number(0, 1), 0.5, "the probability above which 1 is predicted"),
    _D("thresholds", list_of(number(0)), None, "a divisor of each class's probability, in place of threshold"),
    _D("probabilityCol", text, "probability", "the column of the classes' probabilities that transform adds"),
    _D("rawPredictionCol", text, "rawPrediction", "the column of the classes' log odds that transform adds"),
    _D("lowerBoundsOnCoefficients", matrix, None, "a matrix of lower bounds, with one row for two classes"),
    _D("upperBoundsOnCoefficients", matrix, None, "a matrix of upper bounds, with one row for two classes"),
    _D("lowerBoundsOnIntercepts", vector, None, "a vector of lower bounds, with which Spark's solver fits"),
    _D("upperBoundsOnIntercepts", vector, None, "a vector of upper bounds, with which Spark's solver fits"),
)
_LINKS = ("identity", "log", "inverse", "logit", "probit", "cloglog", "sqrt")
GENERALIZED = (
    *_picked("offsetCol", "exposureCol"),
    _D("family", in_any_case(*FAMILIES), "gaussian", "gaussian, binomial, poisson, gamma or tweedie"),
    _D("link", in_any_case(*_LINKS), None, "the link of any family but tweedie (by default its canonical one)"),
    _D("variancePower", number(0), 0.0, "the power of the mean that a tweedie label's variance grows with"),
    _D(
        "linkPower",
        number(-math.inf),
        None,
        "tweedie's link, with 0 for the log (default: 1 - variancePower)",
    ),
    _D("linkPredictionCol", text, None, "a column of the linear predictor for transform to add"),
    _D("solver", one_of("irls"), "irls", f"Spark's solver: {_NO_EFFECT}"),
)
AS_PUBLISHED = {
    "pilotFrom": "rows",
    "replacement": True,
    "uniformMix": 0.0,
    "hessian": "full",
    "scoreRank": 0,
    "correction": False,
    "refinePasses": 0,
    "smoothing": 10.0,
    "exactL1": False,
    "convention": "paper",
    "fitIntercept": False,
    "standardization": False,
}


def our_name(theirs: str, spelled: Callable[[str], str] = str) -> str | None:
    """A sentence that answers scikit-learn's, glmnet's or statsmodels' name for a param."""
    answer = _THEIR_NAMES.get(re.sub("[-_.]", "", theirs.lower()))
    return answer and re.sub(r"\{(\w+)\}", lambda ours: spelled(ours[1]), answer)
