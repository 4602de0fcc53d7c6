"""The package's source as it was at `import spark_enet`, which is what the driver and its tasks then run.

Most modules are imported on first use, and an upgrade may replace their files before that. So they are imported from
the snapshot. An executor runs this file before it has the package, so it imports only the standard library.
"""

import hashlib
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import decode_source, find_spec, module_from_spec, spec_from_file_location
from types import CodeType, ModuleType
from typing import Any

PACKAGE = "spark_enet"


class Snapshot:
    """A finder for `sys.meta_path`, which answers only while its own `package` is the one in `sys.modules`.

    `texts` are by path, such as "spark_enet/errors.py". Files with the same text may lie under the folder `root`.
    """

    def __init__(self, texts: Mapping[str, str], root: str) -> None:
        self.texts, self.root = texts, root
        self.package: ModuleType | None = None
        self._modules: dict[str, ModuleType] = {}

    @cached_property
    def digest(self) -> str:
        """It stands for the code, whatever the release's number, the folder or the line endings."""
        if not self.texts:
            raise ImportError("spark_enet needs its source to run a Spark job. Install it with its .py files.")
        whole = "\0".join(f"{path}\0{text}" for path, text in sorted(self.texts.items()))
        return hashlib.sha256(whole.encode()).hexdigest()[:32]

    def find_spec(self, name: str, path: Any = None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name.partition(".")[0] != PACKAGE or self.package is None or sys.modules.get(PACKAGE) is not self.package:
            return None
        loader = self._loader(name)
        if target is not None and not loader.file_has_text():
            raise ImportError(f"{name} cannot be reloaded, since Spark's tasks would not follow. Restart Python.")
        return loader.spec()

    def _loader(self, name: str) -> "_Loader":
        stem = name.replace(".", "/")
        for path in (f"{stem}/__init__.py", f"{stem}.py"):
            if path in self.texts:
                return _Loader(name, os.path.join(self.root, *path.split("/")), self.texts[path])
        raise ModuleNotFoundError(f"No module named {name!r}", name=name)  # or another copy's would be found

    @contextmanager
    def imported(self) -> Iterator[None]:
        """In here, `spark_enet` is this code. Before and after, a worker's other tasks have their own copy, or none."""
        others = _swap_modules(self._modules)
        try:
            if self.package is None:
                self._import_package()
            yield
        finally:
            self._modules = _swap_modules(others)

    def _import_package(self) -> None:
        loader = self._loader(PACKAGE)
        self.package = sys.modules[PACKAGE] = module_from_spec(loader.spec())
        sys.meta_path.insert(0, self)
        loader.exec_module(self.package)


class _Loader(SourceFileLoader):
    """Runs `text`. If the file has the same, Python's cache of its compiled code spares compiling it."""

    def __init__(self, name: str, path: str, text: str) -> None:
        super().__init__(name, path)
        self.text = text

    def spec(self) -> ModuleSpec:
        spec = spec_from_file_location(self.name, self.path, loader=self)
        assert spec is not None
        return spec

    def file_has_text(self) -> bool:
        try:
            return super().get_source(self.name) == self.text
        except (ImportError, SyntaxError, UnicodeError):  # it is absent, in a zip, or damaged
            return False

    def get_source(self, fullname: str) -> str:
        return self.text

    def get_code(self, fullname: str) -> CodeType | None:
        if self.file_has_text():
            return super().get_code(fullname)
        return compile(self.text, f"<{fullname}>", "exec", dont_inherit=True)


def _swap_modules(modules: Mapping[str, ModuleType]) -> dict[str, ModuleType]:
    """Put these in `sys.modules` in place of the package's, which are returned."""
    names = [name for name in list(sys.modules) if name == PACKAGE or name.startswith(f"{PACKAGE}.")]
    removed = {name: sys.modules.pop(name) for name in names}
    sys.modules.update(modules)
    return removed


def _read(folder: Any, path: str) -> Iterator[tuple[str, str]]:
    """The modules under a folder on a disk or in a zip. What an editor leaves there has no module's name."""
    for entry in folder.iterdir():
        if entry.name.endswith(".py") and entry.name.removesuffix(".py").isidentifier():
            yield f"{path}/{entry.name}", decode_source(entry.read_bytes())
        elif entry.name.isidentifier() and entry.name != "__pycache__" and entry.is_dir():
            yield from _read(entry, f"{path}/{entry.name}")


def _root_of_own_copy() -> str:
    """The folder in which this Python finds the package, if it does."""
    spec = find_spec(PACKAGE)
    return os.path.dirname(os.path.dirname(spec.origin)) if spec and spec.origin else ""


def received(texts: Mapping[str, str]) -> Snapshot:
    """On an executor: the driver's."""
    return Snapshot(texts, _root_of_own_copy())


def running() -> Snapshot:
    """That of the code which calls. The package takes it as it is imported, unless it came from one."""
    package = sys.modules[PACKAGE]
    for finder in sys.meta_path:
        if getattr(finder, "package", None) is package:
            return finder  # type: ignore[return-value]
    from importlib.resources import files  # it is slow to import, and executors do without

    snapshot = Snapshot(dict(_read(files(package), PACKAGE)), _root_of_own_copy())
    if snapshot.texts:  # a copy with compiled files alone can still predict
        snapshot.package = package
        sys.meta_path.insert(0, snapshot)
    return snapshot
