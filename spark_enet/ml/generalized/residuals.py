"""A family's variance and unit deviance, in Spark SQL. `y` is the label's SQL, and `mu` is the prediction's."""

from spark_enet import sql
from spark_enet.core.families.family import Family


def _power(family: Family) -> float | None:
    """Of the mean, in the variance. The binomial's is none."""
    params = family.params()
    return {"gaussian": 0.0, "tweedie": params["variancePower"]}.get(params["family"])


def _y_log_ratio(y: str, mu: str) -> str:
    """y log(y / mu), which is 0 at y = 0. Spark's own log of 0 is null."""
    return f"IF({y} = 0, 0D, IF({mu} = 0, double('inf'), {y} * (ln({y}) - ln({mu}))))"


def unit_deviance(family: Family, y: str, mu: str) -> str:
    p = _power(family)
    if p is None:
        return f"2 * ({_y_log_ratio(y, mu)} + {_y_log_ratio(f'(1 - {y})', f'(1 - {mu})')})"
    if p == 0:
        return f"pow({y} - {mu}, 2)"
    if p == 1:
        return f"2 * ({_y_log_ratio(y, mu)} - ({y} - {mu}))"
    if p == 2:
        return f"2 * (try_divide({y}, {mu}) - 1 - ln({y}) + ln({mu}))"
    one, two = f"({sql.number(1 - p)})", f"({sql.number(2 - p)})"
    return f"2 * (pow({y}, {two}) / ({one} * {two}) - {y} * pow({mu}, {one}) / {one} + pow({mu}, {two}) / {two})"


def residual(kind: str, family: Family, y: str, mu: str, weight: str) -> str | None:
    """One of Spark's four kinds; or None."""
    p = _power(family)
    variance = f"({mu} * (1 - {mu}))" if p is None else f"pow({mu}, {sql.number(p)})"
    mean_slope = {"identity": "1D", "log": mu, "logit": variance}[family.link.name]
    return {
        "deviance": f"signum({y} - {mu}) * sqrt(greatest({weight} * {unit_deviance(family, y, mu)}, 0D))",
        "pearson": f"try_divide(({y} - {mu}) * sqrt({weight}), sqrt({variance}))",
        "working": f"try_divide({y} - {mu}, {mean_slope})",
        "response": f"{y} - {mu}",
    }.get(kind)
