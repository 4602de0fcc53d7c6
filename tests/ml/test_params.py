import ast
import pydoc
import re
import sys

import numpy as np
import pytest

from spark_enet import ArraySource, InputError, LinearRegression, SubsampledElasticNet, SubsampledElasticNetCV
from tests.ml.write_stub import STUB, stub_text
from tests.processes import ROOT, run


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"regParam": -1}, "regParam must be a number of at least 0, not -1"),
        ({"regParam": float("nan")}, "regParam must be"),
        ({"elasticNetParam": 1.5}, "at most 1"),
        ({"sketchSize": 0.5}, "whole number"),
        ({"method": "POSP"}, "one of 'posp'"),
        ({"featuresCols": "a,b"}, "must be a list"),
        ({"fitIntercept": "no"}, "True or False"),
        ({"regparam": 1}, "Did you mean 'regParam'"),
        ({"loss": "absolute"}, "one of 'squaredError'"),
    ],
)
def test_a_bad_param_names_itself(params, message):
    with pytest.raises(InputError, match=message):
        SubsampledElasticNet(**params)


def test_param_maps_are_checked_too():
    estimator = SubsampledElasticNet()
    with pytest.raises(InputError, match="regParam"):
        estimator.fit(ArraySource(np.eye(3), np.ones(3)), {estimator.regParam: -1.0})


def test_as_published_turns_the_additions_off_unless_told():
    estimator = SubsampledElasticNet.as_published(hessian="pilot")
    found = [estimator.getOrDefault(name) for name in ("replacement", "correction", "convention", "hessian")]
    assert found == [True, False, "paper", "pilot"] and not estimator.getFitIntercept()


def test_contradictions_are_refused():
    source = ArraySource(np.eye(3), np.ones(3))
    with pytest.raises(InputError, match="regParam and regParams"):
        SubsampledElasticNetCV(regParam=1, regParams=[1, 2]).fit(source)
    with pytest.raises(InputError, match="featuresCol and featuresCols"):
        SubsampledElasticNet(featuresCol="v", featuresCols=["a"]).fit(source)
    with pytest.raises(InputError, match="ArraySource"):
        SubsampledElasticNet().fit(np.eye(3))


def test_the_stub_is_current():
    def words(source):
        return ast.unparse(ast.parse(source)).replace("\\n", " ").replace('"""', " ").split()

    assert words(STUB.read_text()) == words(stub_text()), "Run: python -m tests.ml.write_stub"


def test_help_shows_each_param_with_its_type_and_text():
    text = pydoc.plain(pydoc.render_doc(LinearRegression))
    assert "method: 'str | None' = 'auto'" in text and "getPilotSize(self) -> 'int | None'" in text
    assert "setRegParam(self, value: 'float | None') -> 'Self'" in text and "Set regParam: the strength" in text


@pytest.mark.slow
def test_mypy_knows_the_params_and_refuses_wrong_ones(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "script.py").write_text(
        """import spark_enet as enet
tuner = enet.SubsampledElasticNetCV(numFolds=3, regParams=[0.1]).setSeed(1)
reveal_type(tuner.fit(None).summary.numScans)
reveal_type(tuner.getRegParams())
enet.LinearRegression(regparam=0.1)
enet.LinearRegression().setRegParam("high")
enet.LinearRegression().getNumFolds()
enet.Lasso
"""
    )
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "script.py"]
    found = run(command, ROOT, check=False).stdout.replace("builtins.", "")
    assert re.findall(r'Revealed type is "(.*)"', found) == ["int", "list[float] | None"]
    assert re.findall(r"script.py:(\d+): error", found) == ["5", "6", "7", "8"]
