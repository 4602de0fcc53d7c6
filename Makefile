PYTHON ?= python3
BIN = .venv/bin
FLOOR = .venv-floor
PARALLEL = -n 2 --dist loadgroup
NEWEST_ONLY = tests/test_limits.py tests/deploy/test_packaging.py tests/deploy/test_sessions.py

.PHONY: demo test test-claims test-deploy test-rest test-floor lint benchmark accuracy reproduce java

demo: java .venv/demo
	$(BIN)/spark-enet demo

test: java .venv/dev
	$(BIN)/pytest $(PARALLEL) -m "not (slow or deploy)"

# The accuracy that the manual claims, the jobs that measure its figures, and every further case of the sweeps.
test-claims: java .venv/dev
	$(BIN)/pytest $(PARALLEL) -m slow

# Tests that start a cluster, install the package or fill the memory.
test-deploy: java .venv/dev
	$(BIN)/pytest $(PARALLEL) -m deploy

# Those two in one run, which is quicker.
test-rest: java .venv/dev
	$(BIN)/pytest $(PARALLEL) -m "slow or deploy"

# What touches Spark or Arrow, on the oldest versions that we support. Those are Databricks 15.4 LTS's, and need
# Python 3.10 or 3.11.
test-floor: java $(FLOOR)/ready
	$(FLOOR)/bin/pytest $(PARALLEL) -m "not (slow or mathematics)" $(addprefix --ignore ,$(NEWEST_ONLY))

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: java .venv/dev
	$(BIN)/python -m jobs.benchmark $(ARGS)

accuracy reproduce: .venv/dev
	$(BIN)/python -m jobs.$@ $(ARGS)

java:
	@"$${JAVA_HOME:+$$JAVA_HOME/bin/}java" -version >/dev/null 2>&1 || { \
	  echo "Spark needs Java 17 or later, and none was found. Install it, or set JAVA_HOME:"; \
	  echo "  Debian, Ubuntu:  sudo apt-get install default-jre-headless"; \
	  echo "  macOS:           brew install openjdk@17"; \
	  echo "  conda:           conda install openjdk=17"; \
	  exit 1; }

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo .venv/dev: .venv/%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

$(FLOOR)/ready: pyproject.toml .ci/floor.txt
	$(PYTHON) -m venv $(FLOOR)
	$(FLOOR)/bin/pip install --quiet --constraint .ci/floor.txt --editable ".[test]"
	touch $@
