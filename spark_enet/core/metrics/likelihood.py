"""The log-likelihoods behind Akaike's criterion, as Spark's GeneralizedLinearRegression and R's glm define them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array
from spark_enet.core.families.family import Family
from spark_enet.core.families.links import LARGEST_EXPONENT
from spark_enet.core.metrics.regression import Deviances

LEAST_LABEL = 0.1  # in one term of Spark's Tweedie deviance


@dataclass(frozen=True)
class Likelihood:
    """`aic` leaves out the coefficients' share. It takes the `Deviances` and the sum of `of_rows` over all the rows."""

    of_rows: Callable[[Block, Family, Array], float]
    aic: Callable[[Deviances, float], float]


def _log_weights(rows: Block, family: Family, eta: Array) -> float:
    return float(np.log(rows.weights).sum())


def _gaussian_aic(sums: Deviances, log_weights: float) -> float:
    with np.errstate(divide="ignore"):
        return sums.rows * (float(np.log(2 * np.pi * sums.deviance / sums.rows)) + 1) + 2 - log_weights


def _binomial(rows: Block, family: Family, eta: Array) -> float:
    """A row is round(w) trials, with round(w y) successes."""
    trials, successes = np.floor(rows.weights + 0.5), np.floor(rows.weights * rows.y + 0.5)
    failures, eta = trials - successes, np.clip(eta, -LARGEST_EXPONENT, LARGEST_EXPONENT)
    orders = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(failures + 1)
    return float(np.sum(orders - successes * np.logaddexp(0, -eta) - failures * np.logaddexp(0, eta)))


def _poisson(rows: Block, family: Family, eta: Array) -> float:
    """Labels are rounded down to counts."""
    counts, eta = np.floor(rows.y), np.maximum(eta, -LARGEST_EXPONENT)
    return float(rows.weights @ (counts * eta - family.link.inverse(eta) - gammaln(counts + 1)))


def _minus_twice(sums: Deviances, log_likelihood: float) -> float:
    return -2 * log_likelihood


def _log_labels(rows: Block, family: Family, eta: Array) -> float:
    return float(rows.weights @ np.log(rows.y))


def _gamma_aic(sums: Deviances, log_labels: float) -> float:
    """With the shape k = W / D, for the deviance D: log L = W (k log k - k - log Gamma(k)) - k D / 2 - sum w log y."""
    shape = sums.weight / sums.deviance
    of_shape = sums.weight * (shape * np.log(shape) - shape - gammaln(shape))
    return float(-2 * (of_shape - shape * sums.deviance / 2 - log_labels) + 2)


LIKELIHOODS = {
    "gaussian": Likelihood(_log_weights, _gaussian_aic),
    "binomial": Likelihood(_binomial, _minus_twice),
    "poisson": Likelihood(_poisson, _minus_twice),
    "gamma": Likelihood(_log_labels, _gamma_aic),
}


def sparks_tweedie_excess(power: float, rows: Block, family: Family, eta: Array) -> float:
    """Spark's Tweedie deviance less the true one, for a power p between 1 and 2.

    In its term 2 w y y^(1-p) / (1-p), Spark raises the second y to at least LEAST_LABEL.
    """
    y, w = (each[(rows.y > 0) & (rows.y < LEAST_LABEL)] for each in (rows.y, rows.weights))
    return float(2 * (w * y) @ (LEAST_LABEL ** (1 - power) - y ** (1 - power)) / (1 - power))
