"""What the released versions of jobs/ imported stays importable from the same modules."""

from importlib import import_module

import pytest

RELEASED = {
    "cli.main": ["main"],
    "cli.session": ["driver_memory", "require_java"],
    "core.blocks": ["Array", "Matrix"],
    "datasets": ["FLIGHT_LABEL", "FLIGHT_LEVELS", "FLIGHT_NUMBERS", "flights_file", "simulate"],
    "errors": ["Unreadable"],
    "sources.direct": ["bind_directly"],
    "sources.simulated": ["PARTITION_BYTES", "feature_names", "simulated_frame"],
    "sources.validation": ["Roles"],
    "store.local": ["replacing"],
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
