"""The rules of docs/architecture.md, read off the source."""

import ast
import re
import sys
from graphlib import TopologicalSorter

import pytest

from tests.processes import ROOT, run

SOURCE = ROOT / "spark_enet"
PACKAGES = [
    "version",
    "snapshot",
    "errors",
    "limits",
    "sql",
    "core",
    "datasets",
    "runtime",
    "store",
    "results",
    "sources",
    "pipeline",
    "incremental",
    "ml",
]
PACKAGES += ["files", "", "cli", "__main__"]  # "" is the package's root, which exports the public names
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text())
    for path in SOURCE.rglob("*.py")
}


def package(module):
    return [*module.split("."), ""][1]


def imports(module):
    """Wherever they stand: in a function, or under TYPE_CHECKING."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in inner)


GRAPH = {module: set(imports(module)) & set(TREES) for module in TREES}


def modules_with(pattern):
    return {module for module, tree in TREES.items() if re.search(pattern, ast.unparse(tree))}


def test_a_package_imports_only_from_those_below_it():
    pairs = [(module, used) for module, uses in GRAPH.items() for used in uses]
    assert [pair for pair in pairs if PACKAGES.index(package(pair[0])) < PACKAGES.index(package(pair[1]))] == []


def test_no_modules_form_a_circle():
    assert len(list(TopologicalSorter(GRAPH).static_order())) == len(TREES)


def test_the_command_line_uses_no_private_name():
    for module in (module for module in TREES if package(module) == "cli"):
        for node in ast.walk(TREES[module]):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
                assert not re.match("_[a-z]", node.attr), f"{module}: {ast.unparse(node)}"
            if isinstance(node, ast.ImportFrom):
                assert not any(re.match("_[a-z]", alias.name) for alias in node.names), module
        assert "pipeline" not in map(package, GRAPH[module])


def test_pysparks_private_parts_stand_together():
    assert modules_with(r"\b_(j[a-z]{2,}\w*\.|jdf|py2java|collect_as_arrow|explain_string)") == {
        "spark_enet.runtime.private",
        "spark_enet.runtime.handles",
    }


def test_only_the_store_deletes_or_overwrites():
    found = modules_with(r"\.(unlink|rmtree|rmdir|remove|delete\w*|rename)\(|os\.replace|\.write\.")
    assert set(map(package, found)) == {"store"}


@pytest.mark.parametrize("name", ["core", "results", "pipeline"])
def test_packages_that_need_no_spark_reach_none(name):
    reached = {module for module in TREES if package(module) == name}
    while more := set().union(*(GRAPH[module] for module in reached)) - reached:
        reached |= more
    assert [module for module in reached if any(used.startswith("pyspark") for used in imports(module))] == []


def test_jobs_import_none_of_the_inner_packages():
    inner = re.compile(r"spark_enet(\.| import .*\b)(core|pipeline|sources|store)\b")
    jobs = list((ROOT / "jobs").rglob("*.py"))
    assert jobs
    assert [job.name for job in jobs if inner.search(job.read_text())] == []


def test_every_source_file_that_the_docs_name_exists():
    named = {path for page in (ROOT / "docs").glob("*.md") for path in re.findall(r"`([\w/]+\.py)`", page.read_text())}
    files = [path.as_posix() for folder in ("spark_enet", "tests", "jobs") for path in (ROOT / folder).rglob("*.py")]
    assert named
    assert [path for path in named if not any(file.endswith(f"/{path}") for file in files)] == []


def test_a_refusal_before_spark_waits_for_no_slow_import():
    script = (
        "import sys, spark_enet.cli.main; print(sorted({'pandas', 'pyspark.ml', 'scipy.signal'} & set(sys.modules)))"
    )
    assert run([sys.executable, "-c", script], ROOT).stdout.strip() == "[]"


def test_nothing_above_the_problems_asks_which_loss_it_has():
    asking = modules_with(r"\b(Huber|is_quadratic)\b(?![ '])|isinstance\([\w.]*family|== '(huber|squaredError)'")
    assert {module for module in asking if package(module) != "core"} == set()


def test_hubers_fence_and_collapse_stay_in_its_own_modules():
    assert modules_with(r"(?i)\bfenced?\b|collapsed|\bpsi\b") == {
        "spark_enet.core.families.huber",
        "spark_enet.core.problems.huber",
    }
