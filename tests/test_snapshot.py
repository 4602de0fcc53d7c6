"""A process runs the code that it imported, and that code's digest follows nothing but its text."""

import compileall

import pytest

from spark_enet import snapshot
from tests.copies import append, copy_of_package, with_windows_line_ends, zipped
from tests.processes import python

DIGEST = "import spark_enet.snapshot as s; print(s.running().digest)"


@pytest.fixture
def copy(tmp_path):
    return copy_of_package(tmp_path / "copy")


def output(code, path, tmp_path, **options):
    done = python(code, tmp_path, PYTHONPATH=str(path), **options)
    return (done.stdout + done.stderr).strip()


def test_the_digest_is_the_same_in_any_form(copy, tmp_path):
    (copy / "spark_enet/._errors.py").write_bytes(b"\x00\x05\xff")  # as macOS leaves it
    (copy / "spark_enet/.ipynb_checkpoints").mkdir()
    (copy / "spark_enet/.ipynb_checkpoints/errors.py").write_text("old = 1")
    forms = [with_windows_line_ends(copy), zipped(copy)]
    assert {output(DIGEST, form, tmp_path) for form in forms} == {snapshot.running().digest}


def test_the_digest_covers_code_that_is_not_shipped(copy, tmp_path):
    digests = {snapshot.running().digest}
    for package in ("ml", "files", "cli"):
        append(copy / f"spark_enet/{package}/__init__.py", "changed = True\n")
        digests.add(output(DIGEST, copy, tmp_path))
    assert len(digests) == 4


def test_an_upgrade_under_a_running_process_changes_nothing_in_it(copy, tmp_path):
    code = f"""
import importlib, pathlib, spark_enet
folder = pathlib.Path(spark_enet.__file__).parent
(folder / "limits.py").write_text("raise SystemExit('the new code ran')")
(folder / "store/globs.py").unlink()
import spark_enet.limits, spark_enet.store.globs
{DIGEST}
importlib.reload(spark_enet.limits)
"""
    printed = output(code, copy, tmp_path, check=False)
    assert printed.startswith(snapshot.running().digest) and printed.endswith("Restart Python.")


def test_without_its_source_it_imports_but_has_no_digest(copy, tmp_path):
    for file in list(copy.rglob("*.py")):
        if file.parent.name == "spark_enet":
            compileall.compile_file(file, legacy=True, quiet=1)
        file.unlink()
    printed = output(f"import spark_enet.limits; {DIGEST}", copy, tmp_path, check=False)
    assert printed.endswith("Install it with its .py files.")
