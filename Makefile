PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
OLDEST := build/oldest

.PHONY: run test lint pytest test-oldest docs bench

run: .venv/has-base
	$(BIN)/anqs run "O 0 0 0; Li 0 0 1.51903; Li 0 0 -1.51903"

test: .venv/has-test
	$(MAKE) --no-print-directory --jobs 2 lint pytest

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: .venv/has-test
	$(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile

# pip cannot choose the lowest versions, and uv can. On Linux this downloads several GB, most of it torch's.
test-oldest:
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/pip install --quiet uv
	$(OLDEST)/bin/uv pip install --python $(OLDEST) --resolution lowest-direct --editable ".[openfermion]"
	$(OLDEST)/bin/python tests/oldest.py

docs: .venv/has-docs
	$(BIN)/mkdocs build --strict

bench: .venv/has-bench
	$(BIN)/python benchmarks/speed.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@
