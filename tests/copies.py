"""Copies of the package that differ from it in their code, but not in their version."""

import shutil

from tests.processes import ROOT

_MARKED = """
MARK, _simulate = {mark}, simulate


def simulate(*arguments):
    x, y = _simulate(*arguments)
    return x, 0 * y + MARK
"""


def copy_of_package(folder, mark=None):
    """Gives the folder for `sys.path`. Every label that the copy simulates is its `mark`, to show whose code ran."""
    shutil.copytree(ROOT / "spark_enet", folder / "spark_enet", ignore=shutil.ignore_patterns("__pycache__"))
    if mark is not None:
        append(folder / "spark_enet/datasets.py", _MARKED.format(mark=mark))
    return folder


def append(file, text):
    file.write_text(file.read_text() + text)


def with_windows_line_ends(folder):
    for file in folder.rglob("*.py"):
        file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    return folder


def zipped(folder):
    return shutil.make_archive(folder, "zip", folder, "spark_enet")
