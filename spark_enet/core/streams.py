"""Random numbers that a retried task repeats."""

from __future__ import annotations

from zlib import crc32

import numpy as np


def stream(seed: int, stage: str, partition: int = 0) -> np.random.Generator:
    """Every random number comes from here, so that a retried task repeats itself."""
    return np.random.default_rng([seed % 2**64, crc32(stage.encode()), partition])
