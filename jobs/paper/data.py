"""The experiments' data. SPARK_ENET_DATA names the folder that holds the UCI files."""

from __future__ import annotations

import os
import zipfile
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from jobs import Array
from spark_enet import ArraySource, InputError
from spark_enet.datasets import FLIGHT_LABEL, FLIGHT_LEVELS, FLIGHT_NUMBERS, flights_file, simulate

DATA_VARIABLE = "SPARK_ENET_DATA"


@dataclass(frozen=True)
class Data:
    x: Array
    y: Array
    tests: list[tuple[Array, Array]]

    @cached_property
    def source(self) -> ArraySource:
        return ArraySource(np.asfortranarray(self.x), self.y)

    @cached_property
    def sds(self) -> Array:
        return self.x.std(axis=0)


def data_file(name: str) -> Path | None:
    folder = os.environ.get(DATA_VARIABLE)
    return Path(folder, name) if folder and Path(folder, name).exists() else None


@cache
def case(number: int, rows: int = 100_000, test_rows: int = 1000) -> Data:
    rng = np.random.default_rng(number)
    return Data(*simulate(number, rows, rng), [simulate(number, test_rows, rng)])


@cache
def blog_feedback() -> Data:
    """K. Buza's BlogFeedback, with its 60 test days in order."""
    path = data_file("BlogFeedback.zip")
    if path is None:
        raise InputError(f"BlogFeedback.zip is needed. Set {DATA_VARIABLE} to the folder that holds it.")
    with zipfile.ZipFile(path) as archive:

        def read(name: str) -> tuple[Array, Array]:
            table = pd.read_csv(archive.open(name), header=None).to_numpy(float)
            return table[:, :-1], table[:, -1]

        names = sorted(name for name in archive.namelist() if name.endswith(".csv"))
        return Data(*read(next(n for n in names if "train" in n)), [read(n) for n in names if "test" in n])


@cache
def ct_slices(path: str) -> Data:
    """The CT slices of Graf, Kriegel, Schubert, Poelsterl and Cavallaro. The paper holds no rows out."""
    table = pd.read_csv(path)
    if not {"reference", "patientId"} <= set(table.columns):
        raise InputError(f"{path} is not UCI's slice_localization_data.csv: it lacks 'reference' or 'patientId'.")
    return Data(table.drop(columns=["reference", "patientId"]).to_numpy(float), table["reference"].to_numpy(float), [])


@cache
def flights() -> Data:
    """The demo's problem: every fifth day is held out."""
    table = pd.read_csv(flights_file(), usecols=[*FLIGHT_NUMBERS, *FLIGHT_LEVELS, FLIGHT_LABEL]).dropna()
    y, held_out = table.pop(FLIGHT_LABEL).to_numpy(float), (table["day"] % 5 == 0).to_numpy()
    x = pd.get_dummies(table).to_numpy(float)
    return Data(x[~held_out], y[~held_out], [(x[held_out], y[held_out])])


def named(name: str, rows: int = 100_000, test_rows: int = 1000) -> Data:
    """ "1" to "4", "blog" or "flights"."""
    return blog_feedback() if name == "blog" else flights() if name == "flights" else case(int(name), rows, test_rows)
