"""From Spark's params for a generalized linear model to its family and its objective."""

from dataclasses import replace

from spark_enet.core.families.family import Family, Gaussian
from spark_enet.core.families.generalized import TWEEDIE_POWERS, Binomial, Tweedie
from spark_enet.core.model.objective import Objective
from spark_enet.errors import InputError
from spark_enet.ml.drop_in import DropInParams, NeedsSpark
from spark_enet.ml.param_sets import GeneralizedParams

_CANONICAL_LINKS = {"gaussian": "identity", "binomial": "logit", "poisson": "log", "gamma": "inverse"}
_POWER_LINKS = {0.0: "log", 1.0: "identity"}


class GeneralizedLinearRegressionParams(GeneralizedParams, DropInParams):
    def _link(self) -> str:
        """As in Spark, tweedie ignores `link`, and the other families ignore `linkPower`."""
        family = self.getFamily().lower()
        if family != "tweedie":
            return (self.getLink() or _CANONICAL_LINKS[family]).lower()
        given = self.getLinkPower()
        power = 1.0 - self.getVariancePower() if given is None else given
        return _POWER_LINKS.get(power, f"the power {power:g}")

    def _family(self) -> Family:
        family, link = self.getFamily().lower(), self._link()
        power = {"gaussian": 0.0, **TWEEDIE_POWERS, "tweedie": self.getVariancePower()}.get(family)
        if power is not None and 0 < power < 1:
            raise InputError(f"variancePower must be 0, or at least 1; not {power:g}.")
        if power is None and link == "logit":
            return Binomial()
        if power is not None and link == "log":
            return Tweedie(power)
        if power == 0 and link == "identity":
            return Gaussian()
        raise NeedsSpark(f"the {family} family's link is {link}")

    def _objective(self) -> Objective:
        """Spark standardizes the features only for least squares, which it fits in one step."""
        objective = super()._objective()
        return objective if self._link() == "identity" else replace(objective, standardization=False, irls_ridge=True)
