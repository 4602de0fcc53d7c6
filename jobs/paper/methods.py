"""The four methods that every experiment compares, on the paper's objective."""

from typing import Any

from jobs.paper.repeats import fit
from spark_enet import ArraySource, SubsampledElasticNetModel

# "corrected" keeps the paper's objective, so that all four aim at one full fit, and samples as the package does.
_PAPER_OBJECTIVE: dict[str, Any] = {
    "convention": "paper",
    "fitIntercept": False,
    "standardization": False,
    "exactL1": False,
}
_PUBLISHED = {"POSP": "posp", "BLEV": "leverage", "uniform": "uniform", "full": "exact"}
METHODS = ("corrected", "POSP", "BLEV", "uniform")


def fit_method(method: str, source: ArraySource, **params: Any) -> SubsampledElasticNetModel:
    if method == "corrected":
        return fit(source, refinePasses=0, **_PAPER_OBJECTIVE, **params)
    return fit(source, published=True, method=_PUBLISHED[method], **params)
