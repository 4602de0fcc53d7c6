"""The manual's examples run, and its tables name every param and flag."""

import re
import shlex
import shutil

import pytest

from spark_enet.cli.flags.arguments import COMMANDS
from spark_enet.cli.flags.parser import kebab
from spark_enet.cli.main import main
from spark_enet.datasets import flights_file
from spark_enet.ml.declarations import COLUMNS, FITTING, SPARK, TUNING
from spark_enet.ml.summary import TrainingSummary
from tests.processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = ("params", "tuning", "results", "command-line", "inputs")
TUTORIAL = ROOT / "docs/tutorial.md"
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?")


def examples(page):
    """Python, TOML and spark-enet commands. The tests in tests/deploy run the spark-submit recipes."""
    blocks = re.findall(r"```(python|toml|bash)\n(.*?)```", page.read_text(), re.S)
    return [(kind, text) for kind, text in blocks if kind != "bash" or text.startswith("spark-enet")]


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page) and page != TUTORIAL], ids=lambda p: p.name)
def test_examples_run(spark, page, tmp_path):
    """Each page starts from the simulated table."""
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


def is_shown_by(shown, printed):
    """The same words, and the same numbers to 1%; but for the small ones, which depend on the rows that were drawn."""
    shown = shown.removesuffix("...")
    if not NUMBER.sub("#", " ".join(printed.split())).startswith(NUMBER.sub("#", " ".join(shown.split()))):
        return False
    ours, theirs = ([float(each.replace(",", "")) for each in NUMBER.findall(line)] for line in (shown, printed))
    return theirs[: len(ours)] == pytest.approx(ours, rel=0.01, abs=1e-4)


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(spark, tmp_path, monkeypatch, capsys):
    shutil.copy(flights_file().with_name("weather.csv"), tmp_path)
    monkeypatch.chdir(tmp_path)
    steps = re.findall(r"```(python|bash)\n((?:from|spark-enet).*?)```.*?```text\n(.*?)```", TUTORIAL.read_text(), re.S)
    for kind, code, shown in steps:
        exec(code, {}) if kind == "python" else main(shlex.split(code.replace("\\\n", " "))[1:])
        printed = "".join(capsys.readouterr()).splitlines()
        assert [line for line in shown.splitlines() if not any(is_shown_by(line, each) for each in printed)] == []
    assert len(steps) == 5 and (tmp_path / "report.html").exists() and (tmp_path / "scored.csv").is_file()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / (target or page.name)
        assert linked.exists(), target
        headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text()


def test_every_param_flag_and_figure_is_documented():
    text = "".join((ROOT / f"docs/{name}.md").read_text() for name in REFERENCE)
    params = [each.name for each in COLUMNS + FITTING + SPARK + TUNING]
    flags = {action.option_strings[0] for build in COMMANDS.values() for action in build().flags.values()}
    flags -= {"-h", *(f"--{kebab(name)}" for name in params)}
    figures = [name for name in dir(TrainingSummary) if not name.startswith("_")]
    assert [name for name in (*params, *flags, *figures) if not re.search(f"`{name}[` ]", text)] == []
