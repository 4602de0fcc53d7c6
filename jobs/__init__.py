"""Entry points, the benchmark and the experiments. They use the package as its users do."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # an array, or a sparse matrix of scipy's
