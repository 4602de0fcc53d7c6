"""The manual's examples run, and its tables name every param and flag."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from pyspark.ml.regression import LinearRegressionTrainingSummary

from spark_enet.cli.main import main
from spark_enet.ml.summary import TrainingSummary
from tests import write_reference
from tests.mlflow_runs import logged_model, predicted_without_the_package
from tests.processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WORKED = [ROOT / "docs/tutorial.md", ROOT / "docs/claims.md"]  # they show what they print
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?")


def examples(page):
    """Python, TOML and spark-enet commands. The tests in tests/deploy run the spark-submit recipes."""
    blocks = re.findall(r"```(python|toml|bash)\n(.*?)```", page.read_text(), re.S)
    return [(kind, text) for kind, text in blocks if kind != "bash" or text.startswith("spark-enet")]


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page not in WORKED], ids=lambda p: p.name
)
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
    """The same words, and the same numbers to 1%, since the rows of a split depend on the machine's cores."""
    if not NUMBER.sub("#", " ".join(printed.split())).startswith(NUMBER.sub("#", " ".join(shown.split()))):
        return False
    ours, theirs = ([float(each.replace(",", "")) for each in NUMBER.findall(line)] for line in (shown, printed))
    return theirs[: len(ours)] == pytest.approx(ours, rel=0.01)


def run_worked_example(page, capsys):
    """In the working folder. The session began in another, so it is given whole paths."""
    scope = {}
    for kind, text in re.findall(r"```(python|text)\n(.*?)```", page.read_text(), re.S):
        if kind == "python":
            exec(text.replace('read.parquet("', f'read.parquet("{Path.cwd()}/'), scope)
        else:
            printed = capsys.readouterr().out.splitlines()
            assert [line for line in text.splitlines() if not any(is_shown_by(line, each) for each in printed)] == [], (
                printed
            )
    return scope


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(spark, mlflow, capsys, tmp_path):
    scope = run_worked_example(WORKED[0], capsys)
    assert scope["delay"].fallbackReason is None and scope["late"].fallbackReason is None
    logged = mlflow.spark.load_model(f"runs:/{scope['run'].info.run_id}/pipeline")
    by_spark = logged.transform(spark.createDataFrame([scope["flight"]])).head().probability[1]
    assert scope["model"].predict(scope["flight"]) == pytest.approx(by_spark, rel=1e-12)
    folder = logged_model(tmp_path / "runs")
    assert predicted_without_the_package(folder, [scope["flight"]], tmp_path) == [float(by_spark > 0.5)]


def test_nothing_asks_pip_for_the_unpublished_name():
    asks = re.compile(r"(pip install|pip_requirements=|libraries =)[^\n`#]*[ '\"]spark[-_]enet(?![\w.-])")
    assert [page.name for page in [*PAGES, ROOT / "jobs/notebook.py"] if asks.search(page.read_text())] == []


@pytest.mark.slow
def test_the_page_on_claims_prints_what_it_shows(spark, data_file, tmp_path, monkeypatch, capsys):
    shutil.copy(data_file("freMTPL2freq.parquet"), tmp_path)
    monkeypatch.chdir(tmp_path)
    assert run_worked_example(WORKED[1], capsys)["model"].summary.warnings == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / (target or page.name)
        assert linked.exists(), target
        headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text()


@pytest.mark.parametrize("page", write_reference.PAGES, ids=lambda page: page.name)
def test_the_reference_is_that_of_the_declarations(page):
    assert write_reference.GENERATED.search(page.read_text())[0] == write_reference.PAGES[page]()


def test_every_figure_that_sparks_summary_lacks_is_documented():
    text = "".join((ROOT / f"docs/{name}.md").read_text() for name in ("results", "tuning"))
    ours = set(dir(TrainingSummary)) - set(dir(LinearRegressionTrainingSummary))
    assert [name for name in ours if not name.startswith("_") and not re.search(f"[`.]{name}`", text)] == []
