# Each target installs what it needs into a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow audit lint bench

demo: $(VENV)/all.installed
	$(BIN)/jaxprox sweep

test: $(VENV)/test.installed
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/test.installed
	$(BIN)/pytest -n 2 --dist worksteal -m slow

audit: $(VENV)/test.installed
	$(BIN)/python -m tests.audit

lint: $(VENV)/lint.installed $(VENV)/all.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/bench.installed
	$(BIN)/python -m bench

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
