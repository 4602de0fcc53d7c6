"""Carry the package's source along with each job, for executors that do not have it installed."""

from __future__ import annotations  # or the function that is sent would evaluate them on the executors

import pickle
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from importlib import resources
from typing import Any

from spark_enet.version import __version__

_DRIVER_ONLY = {"spark_enet.cli", "spark_enet.files", "spark_enet.ml"}


@cache
def _sources() -> bytes:
    """Each module by name, with whether it is a package and its text; pickled and compressed."""
    found: dict[str, tuple[bool, str]] = {}

    def walk(folder: Any, package: str) -> None:
        for entry in folder.iterdir():
            if entry.is_dir() and entry.name != "__pycache__" and f"{package}.{entry.name}" not in _DRIVER_ONLY:
                walk(entry, f"{package}.{entry.name}")
            elif entry.name == "__init__.py":
                found[package] = (True, entry.read_text(encoding="utf-8"))
            elif entry.name.endswith(".py"):
                found[f"{package}.{entry.name[:-3]}"] = (False, entry.read_text(encoding="utf-8"))

    walk(resources.files("spark_enet"), "spark_enet")
    return zlib.compress(pickle.dumps(found))


def parcel(task: Any) -> tuple[str, bytes, bytes]:
    """All that an executor needs, in types that unpickle without the package."""
    return __version__, _sources(), pickle.dumps(task, protocol=5)


def entry_point(carrier: Any) -> Callable[[Any], Iterator[Any]]:
    """The function for mapInArrow or mapPartitions. `carrier` is a parcel, or a broadcast variable that holds one.

    It is nested, and imports what it uses, so that it is pickled by value and names nothing in this package.
    """

    def run(batches: Any) -> Iterator[Any]:
        import importlib.util
        import pickle
        import sys
        import zlib

        from pyspark import TaskContext

        version, packed, task = getattr(carrier, "value", carrier)
        if "spark_enet" not in sys.modules and importlib.util.find_spec("spark_enet") is None:
            sources = pickle.loads(zlib.decompress(packed))

            class Shipped:
                def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
                    if name not in sources:
                        return None
                    return importlib.util.spec_from_loader(name, self, is_package=sources[name][0])  # type: ignore[arg-type]

                def create_module(self, spec: Any) -> None:
                    return None

                def exec_module(self, module: Any) -> None:
                    code = compile(sources[module.__name__][1], f"<{module.__name__}>", "exec", dont_inherit=True)
                    exec(code, module.__dict__)

            sys.meta_path.append(Shipped())
        installed = getattr(importlib.import_module("spark_enet"), "__version__", None)
        if installed != version:
            raise RuntimeError(f"spark_enet version mismatch: executors have {installed} and the driver has {version}")
        context = TaskContext.get()
        assert context is not None
        return pickle.loads(task)(context.partitionId(), max(int(context.cpus() or 1), 1), batches)

    return run
