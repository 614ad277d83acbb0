PYTHON ?= python3
BIN := .venv/bin

.PHONY: run check lint test bench oldest

run: .venv/.core
	$(BIN)/efp run experiments/sine.yaml --out runs/sine --overwrite
	$(BIN)/efp plot runs/sine

# Before each commit.
check: lint
	$(BIN)/pytest -n auto -m fast

test: lint
	$(BIN)/pytest -n auto --dist worksteal

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# ONLY="sine wide" runs some of them.
bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ONLY)

# The tests again, on the lowest versions that pyproject.toml allows.
oldest:
	$(PYTHON) -m venv .venv/oldest
	grep -oE '"[a-z-]+(\[[a-z]+\])?>=[0-9.]+' pyproject.toml \
	  | sed -E 's/"|\[.*\]//g; s/>=/==/' > .venv/oldest/pins
	.venv/oldest/bin/python -m pip install --quiet --constraint .venv/oldest/pins --editable '.[test]'
	.venv/oldest/bin/pytest -n auto --dist worksteal

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.test .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ .venv/.core
