"""Write spark_enet/ml/param_sets.pyi from the declarations: python -m tests.ml.write_stub"""

import subprocess
import sys
import textwrap
from pathlib import Path

from spark_enet.ml import param_sets

STUB = Path(param_sets.__file__).with_suffix(".pyi")
HEADER = """# Generated from declarations.py by `python -m tests.ml.write_stub`. Do not edit.

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import TypedDict

from pyspark.ml.linalg import Matrix, Vector
from pyspark.ml.param import Param
from typing_extensions import Self, Unpack

from spark_enet.ml.declared_params import DeclaredParams

"""


def docstring(text, indent):
    return "\n".join(textwrap.wrap(f'"""{text}"""', 120, initial_indent=indent, subsequent_indent=indent))


def lines_of(cls):
    """A TypedDict of the class's keywords, and the class with the params that it adds to its base's."""
    [base] = cls.__bases__
    own, keywords = [each for each in cls._declared if not hasattr(base, each.name)], f"_{cls.__name__}"
    yield f"class {keywords}({f'_{base.__name__}' if base._declared else 'TypedDict'}, total=False):"
    for each in own:
        yield f"    {each.name}: {each.setter_type}"
    yield f"class {cls.__name__}({base.__name__}):"
    yield f"    def __init__(self, **params: Unpack[{keywords}]) -> None: ..."
    yield f"    def setParams(self, **params: Unpack[{keywords}]) -> Self: ...  # type: ignore[override, unused-ignore]"
    for each in own:
        (getter, getter_doc), (setter, setter_doc) = each.accessor("get"), each.accessor("set")
        yield f"    {each.name}: Param[{each.converter.gives}]"
        yield docstring(f"{each.doc}.", " " * 4)
        yield f"    def {getter}(self) -> {each.getter_type}:"
        yield docstring(getter_doc, " " * 8)
        yield f"    def {setter}(self, value: {each.setter_type}) -> Self:"
        yield docstring(setter_doc, " " * 8)


def stub_text():
    classes = [each for each in vars(param_sets).values() if getattr(each, "__module__", None) == param_sets.__name__]
    return HEADER + "\n".join(line for cls in classes for line in lines_of(cls))


if __name__ == "__main__":
    STUB.write_text(stub_text())
    subprocess.run([sys.executable, "-m", "ruff", "format", STUB], check=True)
