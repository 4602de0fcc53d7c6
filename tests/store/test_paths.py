import pytest

from spark_enet import InputError
from spark_enet.store.paths import Place


@pytest.mark.parametrize("name", ["model#1", "a?b", "50%25", "x [1] {2}", "é b"])
def test_every_spelling_of_a_path_is_one_place(session, tmp_path, name):
    path = tmp_path / name
    places = [Place.of(session, text) for text in (path, f"file:{path}", f"file://{path}/", f"{tmp_path}//x/../{name}")]
    assert {place.uri for place in places} == {f"file:{path}"} and not places[0].exists()
    path.mkdir()
    (path / "a.txt").write_text("1")
    assert places[0].names() == ["a.txt"] and places[0].files() == [places[0] / "a.txt"]
    assert Place.of(session, tmp_path).holds(places[1]) and not places[1].holds(Place.of(session, f"{path}2"))


def test_a_path_without_a_scheme_is_on_the_default_filesystem(spark):
    other = spark.newSession()
    other.conf.set("fs.defaultFS", "viewfs://test")
    place = Place.of(other, "/data/t")
    assert place.uri == "viewfs://test/data/t" and not place.on_disk and Place.of(other, "file:/data/t").on_disk


def test_links_and_mount_points_are_seen_through(spark, remote, tmp_path):
    (tmp_path / "t").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "t")
    table = Place.of(spark, tmp_path / "t")
    for alias in (f"{remote(tmp_path)}/t", f"{tmp_path}/link"):
        assert table.holds(Place.of(spark, f"{alias}/new/file")) and Place.of(spark, alias).holds(table)


def test_a_filesystem_that_only_hadoop_has_needs_a_session():
    with pytest.raises(InputError, match="needs Spark"):
        Place.of(None, "viewfs://cluster/model").exists()
