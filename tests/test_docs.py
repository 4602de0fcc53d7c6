"""The manual's examples run, and its tables name every param and flag."""

import re
import shlex

import pytest

from spark_enet.cli.arguments import COMMANDS
from spark_enet.cli.main import main
from spark_enet.cli.parser import kebab
from spark_enet.ml.params import COLUMNS, FITTING, SPARK, TUNING
from spark_enet.ml.summary import TrainingSummary
from tests.processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Python, TOML and spark-enet commands. The tests in tests/deploy run the spark-submit recipes."""
    blocks = re.findall(r"```(python|toml|bash)\n(.*?)```", page.read_text(), re.S)
    return [(kind, text) for kind, text in blocks if kind != "bash" or text.startswith("spark-enet")]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(spark, page, tmp_path):
    """Each page starts from the README's simulated table."""
    main(["simulate", "--case", "1", "--rows", "25000", "--output", str(tmp_path / "table")])
    scope = {"spark": spark}
    for kind, text in examples(page):
        text = text.replace("/tmp/enet", str(tmp_path)).replace("--rows 1000000", "--rows 25000 --overwrite")
        if kind == "python":
            exec(text, scope)
        elif kind == "toml":
            (tmp_path / "nightly.toml").write_text(text)
        else:
            for line in text.replace("\\\n", " ").splitlines():
                assert main(shlex.split(line, comments=True)[1:]) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text()


def test_every_param_flag_and_figure_is_documented():
    text = (ROOT / "docs/params.md").read_text() + (ROOT / "docs/inputs.md").read_text()
    params = [each.name for each in COLUMNS + FITTING + SPARK + TUNING]
    flags = {action.option_strings[0] for build in COMMANDS.values() for action in build().flags.values()}
    flags -= {"-h", *(f"--{kebab(name)}" for name in params)}
    figures = [name for name in dir(TrainingSummary) if not name.startswith("_")]
    assert [name for name in (*params, *flags, *figures) if not re.search(f"`{name}[` ]", text)] == []
