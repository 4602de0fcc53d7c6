import json
import shutil
import sqlite3
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spark_enet import (
    GeneralizedLinearRegressionModel,
    InputError,
    LocalModel,
    LogisticRegressionModel,
    Sketch,
    SparkEnetError,
    SubsampledElasticNetCV,
    SubsampledElasticNetModel,
)
from spark_enet.results import document
from spark_enet.results.encoding import Features
from tests.processes import python
from tests.support import assert_close, beta, estimate, fit, reference, regression

FIXTURES = Path(__file__).parent.parent / "fixtures"
X, Y = regression(3000, 3)
SAMPLED = {"pilotSize": 300, "sketchSize": 500}
TEXT = (FIXTURES / "format-1/model-spark-4/metadata/part-00000").read_text()


def load_text(folder, text):
    (folder / "metadata").mkdir(parents=True, exist_ok=True)
    (folder / "metadata/part-00000").write_text(text, errors="replace")
    return SubsampledElasticNetModel.load(str(folder))


@given(st.integers(0, 999), st.lists(st.text(min_size=1), min_size=3, max_size=3, unique=True), st.booleans())
def test_save_then_load_changes_nothing(tmp_path_factory, seed, names, tuned):
    params = {"kind": SubsampledElasticNetCV, "pathLength": 3} if tuned else {"regParam": 0.1}
    model, path = fit(X, Y, source={"names": names}, seed=seed, **SAMPLED, **params), tmp_path_factory.mktemp("m") / "m"
    model.save(str(path))
    loaded = SubsampledElasticNetModel.load(str(path))
    assert estimate(loaded).tolist() == estimate(model).tolist() and loaded.featureNames == names
    assert loaded.extractParamMap() == model.extractParamMap() and loaded.summary.tuning == model.summary.tuning
    assert str(loaded.summary) == str(model.summary) and loaded._fit.diagnostics == model._fit.diagnostics
    assert loaded.summary.samplingStandardErrors == model.summary.samplingStandardErrors


@pytest.mark.parametrize("writer", ["spark-3.5", "spark-4"])
@pytest.mark.parametrize("version", range(1, document.FORMAT_VERSION + 1))
def test_every_released_format_opens(version, writer, tmp_path):
    folder = FIXTURES / f"format-{version}"
    expected = json.loads((folder / f"expected-{writer}.json").read_text())
    model = SubsampledElasticNetModel.load(str(folder / f"model-{writer}"))
    assert model.featureNames == ["x", "city=a", "city=b"] and model.getRegParam() == expected["regParam"]
    assert model.toLocal().predict({"x": [2.0], "city": ["b"]})[0] == pytest.approx(expected["prediction"], rel=1e-14)
    assert version > 4 or model.getRefinePasses() == 0  # the default of its day
    assert model.summary.samplingStandardErrors == expected["errors"] and len(model.summary.tuning.reg_params) == 3
    assert (
        model.toLocal().means == Sketch.load(folder / f"sketch-{writer}.npz").refit().means == expected.get("means", {})
    )
    assert getattr(model.summary.heldOutQuality, "r2", None) == expected.get("r2") and str(model.summary)
    assert (model.reading.na_values, model.summary.filledBy) == ((["-200"], {"x": 20}) if version > 1 else ([], {}))
    assert model.reading.bad_values == ("missing" if version > 2 else "error") and model.summary.numFilesReused == 0
    Sketch.load(folder / f"sketch-{writer}.npz").save(tmp_path / "again.npz")
    for path in (folder / f"sketch-{writer}.npz", tmp_path / "again.npz"):
        assert_close(Sketch.load(path).refit().coefficients, beta(model), 1e-6)
    with pytest.raises(SparkEnetError, match="evaluate"):
        _ = model.summary.r2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[: len(TEXT) // 2], "truncated or damaged"),
        ("", "missing or empty"),
        (TEXT.replace('"formatVersion":1', '"formatVersion":99'), "format 99.*Upgrade"),
        ('{"class":"org.apache.spark.ml.feature.StringIndexerModel"}', "holds a org.apache"),
        ("[" * 100_000, "truncated or damaged"),
    ],
    ids=["truncated", "empty", "newer", "another class", "nested"],
)
def test_a_bad_file_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_text(tmp_path, text)


junk = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=400)
@given(st.data())
def test_fuzzed_models_load_or_give_our_error(tmp_path_factory, data):
    saved = node = json.loads(TEXT)
    while True:
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not (isinstance(node[key], dict | list) and node[key] and data.draw(st.integers(0, 3))):
            break
        node = node[key]
    if data.draw(st.booleans()):
        node[key] = data.draw(junk)
    else:
        del node[key]
    try:
        model = load_text(tmp_path_factory.getbasetemp() / "fuzzed", json.dumps(saved))
    except InputError:
        return
    assert np.isfinite(estimate(model)).all() and "(intercept)" in str(model.summary)


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_a_process_killed_at_any_point_of_an_overwrite_leaves_a_whole_model(tmp_path):
    fit(X, Y).save(str(tmp_path / "old"))
    fit(X, -Y).save(str(tmp_path / "new"))
    code = """
import itertools, os, shutil, signal, sys
from spark_enet import SubsampledElasticNetModel as Model
new = Model.load("new")
for fatal in itertools.count():
    shutil.copytree("old", f"{fatal}")
    if not os.fork():
        events = itertools.count()
        def die(event, _):
            if event.startswith(("open", "os.", "shutil.")) and next(events) == fatal:
                os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(die)
        new.write().overwrite().save(f"{fatal}")
        os._exit(0)
    killed = os.WIFSIGNALED(os.wait()[1])
    print(Model.load(f"{fatal}").intercept)
    if not killed:
        break
"""
    *killed, finished = map(float, python(code, tmp_path).stdout.split())
    old = fit(X, Y).intercept
    assert len(killed) >= 3 and set(killed) <= {old, -old} and finished == -old


def test_a_hadoop_filesystem_survives_a_save_that_died(spark, mounted):
    path, folder = "viewfs://test/data/model", mounted / "model"
    fit(X, Y).save(path)
    intercept = SubsampledElasticNetModel.load(path).intercept
    assert intercept == fit(X, Y).intercept
    shutil.move(folder / "metadata", folder / "pending")  # as when death comes after the old text is deleted
    assert SubsampledElasticNetModel.load(path).intercept == LocalModel.load(folder).intercept == intercept
    for sign in (-1, 1):
        fit(X, sign * Y).write().overwrite().save(path)
        assert SubsampledElasticNetModel.load(path).intercept == LocalModel.load(folder).intercept == sign * intercept


class TestServing:
    MODEL = LocalModel(Features.plain(['a "b"', "c`ity"], {"c`ity": ["it's", "7"]}), np.array([2.0, 10.0, -1e-3]), 0.5)
    COLUMNS = (('a "b"', [1.0, 2.0, None, 3.0, 1.0]), ("c`ity", ["it's", "7", "7", "new", None]))
    EXPECTED = (12.5, 4.499, None, 6.5, None)

    @pytest.mark.parametrize("kind", [dict, pd.DataFrame, pa.table])
    def test_columns_by_name(self, kind):
        found = self.MODEL.predict(kind(dict(self.COLUMNS)))
        np.testing.assert_allclose(found, np.array(self.EXPECTED, dtype=float))

    def test_one_row_and_a_missing_column(self):
        assert self.MODEL.predict({'a "b"': 2, "c`ity": 7}) == pytest.approx(4.499)
        with pytest.raises(InputError, match="no column 'c`ity'"):
            self.MODEL.predict({'a "b"': [1]})

    def test_numbers_find_their_levels_in_any_type(self):
        model = LocalModel(Features.plain(["z"], {"z": ["1.0", "2", "03"]}), np.array([1.0, 2.0, 3.0]), 0.0)
        assert model.predict({"z": [1, 1.0, 2.0, "2", 3, "03"]}).tolist() == [1, 1, 2, 2, 0, 3]

    def test_a_mean_under_the_log_link_has_no_cap(self):
        model = LocalModel(Features.plain(["x"]), np.array([1.0]), 0.0, "log")
        assert model.predict({"x": [400, 800]}).tolist() == pytest.approx([np.exp(400), np.inf])

    def test_ansi_sql(self):
        with sqlite3.connect(":memory:") as database:
            pd.DataFrame(dict(self.COLUMNS)).to_sql("t", database)
            found = [value for (value,) in database.execute(f"SELECT {self.MODEL.to_sql('ansi')} FROM t")]
        assert found == pytest.approx(list(self.EXPECTED))

    def test_needs_numpy_alone(self, tmp_path):
        code = """
import sys
sys.modules.update(dict.fromkeys(["pyspark", "py4j", "scipy", "pyarrow", "pandas"]))
from spark_enet import LocalModel
print(LocalModel.load(sys.argv[1]).predict({"x": 2.0, "city": "b"}))
"""
        expected = json.loads((FIXTURES / "format-1/expected-spark-4.json").read_text())["prediction"]
        assert float(python(code, tmp_path, FIXTURES / "format-1/model-spark-4").stdout) == pytest.approx(expected)


class TestSketch:
    def test_its_weights_stand_for_the_table(self):
        model = fit(X, Y, source={"names": ["weight", "=1+1", "c"]}, correction=False, **SAMPLED)
        table = model.summary.sketch.to_pandas()
        assert list(table.columns) == ["weight", "=1+1", "c", "y", "_weight", "probability"] and len(table) == 500
        assert table["_weight"].sum() == pytest.approx(3000, rel=0.15) and np.isin(table["y"], Y).all()

    @pytest.mark.parametrize("sizes", [SAMPLED, {}], ids=["sampled", "whole"])
    def test_is_refitted_without_spark(self, tmp_path, sizes):
        model = fit(X, Y, regParam=0.05, elasticNetParam=0.5, **sizes)
        model.summary.sketch.save(tmp_path / "sketch.npz")
        assert_close(Sketch.load(tmp_path / "sketch.npz").refit().coefficients, beta(model), 1e-9)
        code = """
import sys
sys.modules["pyspark"] = None
from spark_enet import Sketch
print(Sketch.load("sketch.npz").refit(regParam=0.2, elasticNetParam=1).coefficients.tolist())
"""
        assert_close(json.loads(python(code, tmp_path).stdout), reference(X, Y, 0.2, 1.0)[:-1], 0.01 if sizes else 1e-8)
        with pytest.raises(InputError, match="already exists"):
            model.summary.sketch.save(tmp_path / "sketch.npz")

    @given(st.data())
    def test_a_damaged_file_gives_our_error(self, tmp_path_factory, data):
        original, path = (
            (FIXTURES / "format-1/sketch-spark-4.npz").read_bytes(),
            tmp_path_factory.getbasetemp() / "s.npz",
        )
        cut = data.draw(st.integers(0, len(original) - 1))
        path.write_bytes(original[:cut] + (b"" if data.draw(st.booleans()) else b"\xff" + original[cut + 1 :]))
        try:
            sketch = Sketch.load(path)
        except InputError:
            return
        assert len(sketch) == 100

    def test_loading_never_unpickles(self, tmp_path):
        np.savez(tmp_path / "s.npz", header=np.array([{"an": "object"}], dtype=object))
        with pytest.raises(InputError, match="allow_pickle=False"):
            Sketch.load(tmp_path / "s.npz")


@pytest.mark.parametrize(
    "record", sorted(FIXTURES.glob("format-[4-9]/expected-*.json")), ids=lambda path: path.parent.name + path.stem
)
def test_released_models_of_the_families_and_of_pipelines_open(record):
    writer, recorded = record.stem.removeprefix("expected-"), json.loads(record.read_text())
    expected, folded = recorded["families"], LocalModel.load(record.parent / f"local-{writer}")
    assert folded.predict({"x": 0.5, "city": "b"}) == pytest.approx(recorded["local"], rel=1e-12)
    if "localFilled" in recorded:
        assert folded.predict({"x": None, "city": "b"}) == pytest.approx(recorded["localFilled"], rel=1e-12)
        with pytest.raises(InputError, match="never saw"):
            folded.predict({"x": 0.5, "city": " b"})
    kinds = {
        "poisson": SubsampledElasticNetModel,
        "generalized": GeneralizedLinearRegressionModel,
        "logistic": LogisticRegressionModel,
    }
    models = {name: kind.load(str(record.parent / f"{name}-{writer}")) for name, kind in kinds.items()}
    row = {"x": 0.5, "years": 2.0}
    assert {name: model.toLocal().predict(row) for name, model in models.items()} == pytest.approx(expected, rel=1e-14)
    assert models["logistic"].getThreshold() == 0.3 and models["generalized"].summary.quality.deviance > 0
    refitted = Sketch.load(record.parent / f"poisson-{writer}.npz").refit()
    assert refitted.predict(row) == pytest.approx(expected["poisson"], rel=1e-5)
