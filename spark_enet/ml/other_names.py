"""What other libraries call our params."""

import re
from collections.abc import Callable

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


def our_name(theirs: str, spelled: Callable[[str], str] = str) -> str | None:
    """A sentence that answers scikit-learn's, glmnet's or statsmodels' name for a param."""
    answer = _THEIR_NAMES.get(re.sub("[-_.]", "", theirs.lower()))
    return answer and re.sub(r"\{(\w+)\}", lambda ours: spelled(ours[1]), answer)
