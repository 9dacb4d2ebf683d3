# Each target installs what it needs into a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

NATIVE := $(wildcard native/*.cc native/*.h native/*/*.h)
XLA_HEADERS = $(shell $(BIN)/python -c "import jax.ffi; print(jax.ffi.include_dir())")
SANITIZED := $(VENV)/sanitized
# Python itself is not built with the sanitizers, so their runtime must be loaded before it.
SANITIZER_RUNTIME = $(foreach name,asan stdc++,$(shell $(CXX) -print-file-name=lib$(name).so))

.PHONY: demo test test-slow test-sanitized audit lint bench

demo: $(VENV)/all.installed
	$(BIN)/jaxprox sweep

test: $(VENV)/test.installed
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/test.installed
	$(BIN)/pytest -n 2 --dist worksteal -m slow

test-sanitized: $(VENV)/test.installed $(SANITIZED)
	LD_PRELOAD="$(SANITIZER_RUNTIME)" ASAN_OPTIONS=detect_leaks=0 JAXPROX_TEST_ENGINE=$(abspath $(SANITIZED)) \
		$(BIN)/pytest -n 2 --dist worksteal --capture=sys tests/native \
		$(addprefix tests/models/,test_answers.py::test_the_native_engine test_safety.py)

audit: $(VENV)/test.installed
	$(BIN)/python -m tests.audit

lint: $(VENV)/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)
	$(BIN)/clang-tidy --quiet native/*.cc -- -std=c++17 -fopenmp-simd -Inative -isystem $(XLA_HEADERS)

bench: $(VENV)/bench.installed
	$(BIN)/python -m bench

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml CMakeLists.txt $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@

$(SANITIZED): CMakeLists.txt $(NATIVE) | $(BIN)/python
	rm -rf $@
	$(BIN)/python -m pip install --quiet --no-deps --target $@ . \
		-C cmake.define.JAXPROX_REQUIRE_ENGINE=ON -C cmake.define.JAXPROX_SANITIZE=address,undefined
