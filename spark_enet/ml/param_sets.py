"""Which params go together. `param_sets.pyi` spells these classes out, for editors and type checkers."""

from spark_enet.ml.declarations import COLUMNS, FITTING, SPARK, TUNING
from spark_enet.ml.declared_params import DeclaredParams


class FitParams(DeclaredParams):
    _declared = COLUMNS + FITTING + SPARK


class TuningParams(FitParams):
    _declared = FitParams._declared + TUNING
