"""What was public in a release stays so: the attributes of its classes, and whatever its jobs/ imported."""

import json
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from spark_enet import LocalModel, ParquetSource, Sketch
from spark_enet.core.model.scaling import Scaling
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.columns.validation import Columns
from tests.fixtures import public_names
from tests.support import beta, fit, regression, write_parquet

FIXTURES = Path(__file__).parent / "fixtures"
RELEASED = {
    "cli.main": ["main"],
    "cli.session": ["driver_memory", "require_java"],
    "core.blocks": ["Array", "Matrix"],
    "datasets": ["FLIGHT_LABEL", "FLIGHT_LEVELS", "FLIGHT_NUMBERS", "flights_file", "simulate"],
    "errors": ["Unreadable"],
    "sources.direct": ["bind_directly"],
    "sources.simulated": ["PARTITION_BYTES", "feature_names", "simulated_frame"],
    "sources.validation": ["Roles"],
}


@pytest.mark.parametrize("module", RELEASED)
def test_the_names_are_still_there(module):
    found = import_module(f"spark_enet.{module}")
    assert [name for name in RELEASED[module] if not hasattr(found, name)] == []


def test_the_released_benchmarks_check_of_a_plan_still_runs(spark):
    from spark_enet.errors import Unreadable
    from spark_enet.sources.direct import bind_directly
    from spark_enet.sources.validation import Roles

    with pytest.raises(Unreadable):
        bind_directly(spark.sql("SELECT array(1.0D) AS features, 1.0D AS y"), Roles(("features",), True, "y"), None)


@pytest.mark.parametrize("release", sorted((FIXTURES / "public-names").glob("*.json")), ids=lambda path: path.stem)
def test_every_public_attribute_is_still_there(release, tmp_path):
    today = {name: dir(each) for name, each in public_names.objects(tmp_path).items()}
    released = json.loads(release.read_text())
    assert [
        f"{owner}.{name}" for owner in released for name in released[owner].split() if name not in today[owner]
    ] == []


def test_the_deprecated_aliases_warn_and_work(tmp_path):
    model = fit(*regression(), loss="huber", pilotSize=300, sketchSize=600)
    sketch, old = model.summary.sketch, Sketch.load(next(FIXTURES.glob("format-1/*.npz")))
    assert (sketch.objective.loss, sketch.objective.epsilon, old.objective.loss) == ("huber", 1.35, "squaredError")
    scaling = Scaling.of(sketch.table, sketch.objective)
    with pytest.deprecated_call(match="proximal_everywhere"):
        assert old.guard_everywhere and not sketch.guard_everywhere
    with pytest.deprecated_call(match="expansion"):
        assert old.anchor is None and sketch.anchor.totals.weight == 3000 and len(sketch.anchor.guess.coefficients) == 6
    with pytest.deprecated_call(match="split_mb"):
        assert ParquetSource(None, write_parquet(tmp_path, {"x": [1.0]}), split_mb=2).split_bytes == 2 << 20
    with pytest.deprecated_call(match="Sketch.of"):
        columns = Columns(Roles(old.features.columns, False, "y"), old.features)
        assert len(Sketch.of(columns, old.objective, old.strength, old.draws, old.table, old.damping)) == len(old)
    with pytest.deprecated_call(match="from_theta"):
        local = LocalModel.from_theta(sketch.features, scaling, scaling.theta(beta(model)))
    np.testing.assert_allclose(local.coefficients, beta(model))
    assert local.predict(sketch.table.mean[:-1]) == pytest.approx(sketch.table.mean[-1])
