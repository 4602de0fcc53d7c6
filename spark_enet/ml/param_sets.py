"""Which params go together. `param_sets.pyi` spells these classes out, for editors and type checkers."""

from spark_enet.ml.declarations import COLUMNS, FITTING, GENERALIZED, LOGISTIC, SHARED, SPARK, TUNING, with_defaults
from spark_enet.ml.declared_params import DeclaredParams


class SharedParams(DeclaredParams):
    _declared = SHARED


class FitParams(SharedParams):
    _declared = COLUMNS + FITTING + SPARK


class TuningParams(FitParams):
    _declared = FitParams._declared + TUNING


class LogisticParams(SharedParams):
    _declared = with_defaults(SHARED, method="auto") + LOGISTIC


class GeneralizedParams(SharedParams):
    _declared = with_defaults(SHARED, method="auto", maxIter=25) + GENERALIZED
