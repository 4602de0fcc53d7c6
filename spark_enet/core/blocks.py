"""Where released programs import these from. They live in `data/`."""

from spark_enet.core.data.matrices import Array, Matrix

__all__ = ["Array", "Matrix"]
