"""The saved form of the point at which a sketch is corrected. docs/format.md lists its numbers and arrays."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.families.family import Family
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.solvers.loss_sums import ExpansionPoint, LossSums
from spark_enet.results import document


def saved_expansion(expansion: ExpansionPoint) -> tuple[list[float], dict[str, Array]]:
    """The numbers for the header, and the arrays by name."""
    point, sums, gradient = expansion.parameters, expansion.sums, expansion.sums.gradient
    numbers = [point.intercept, point.scale, sums.weight, sums.curvature * point.scale, sums.value, gradient.scale]
    vectors = np.array([point.coefficients, -gradient.coefficients, sums.origin])
    arrays = {
        "anchor": np.column_stack([vectors, [0.0, -gradient.intercept, 0.0]]),
        "irls_weight": np.array(sums.irls_weight),
    }
    if sums.hessian is not None:
        hessian = sums.hessian.dense()
        arrays["hessian"] = np.vstack([hessian.products, hessian.mean])
        arrays["hessian_weight"] = np.array(hessian.weight)
    return numbers, arrays


def loaded_expansion(
    header: Mapping[str, Any], arrays: Mapping[str, Array], width: int, family: Family
) -> ExpansionPoint:
    intercept, scale, weight, scaled_curvature, value, on_scale = document.finite_vector(header["anchor"], 6)
    vectors = arrays["anchor"].reshape(3, width + 1)
    (coefficients, descent, origin), (_, intercept_descent, _) = vectors[:, :-1], vectors[:, -1]
    sums = LossSums(
        weight=weight,
        value=value,
        gradient=Parameters(-descent, -intercept_descent, on_scale),
        origin=origin,
        curvature=scaled_curvature / scale,
        irls_weight=float(arrays.get("irls_weight", 0.0)),
    )
    if "hessian" in arrays:
        covariance, [mean] = np.vsplit(arrays["hessian"].reshape(width + 2, width + 1), [-1])
        hessian = Moments(header["rows"], float(arrays["hessian_weight"]), mean, covariance.diagonal(), covariance)
        sums = replace(sums, hessian=hessian)
    return ExpansionPoint(Parameters(coefficients, intercept, scale), sums, family)
