# Each target installs what it needs into a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The engine is compiled here, once for each configuration. Environments may share the folder.
BUILDS ?= $(VENV)/build
# With ON, a missing compiler or any warning of the compiler is an error.
STRICT ?= OFF

NATIVE := $(wildcard native/*.cc native/*.h native/*/*.h)
SOURCES := pyproject.toml CMakeLists.txt $(NATIVE)
XLA_HEADERS = $(shell $(BIN)/python -c "import jax.ffi; print(jax.ffi.include_dir())")
PREBUILT := $(abspath $(BUILDS)/wheel)
PIP := $(BIN)/python -m pip install --quiet --no-compile
define_option = --config-settings=cmake.define.JAXPROX_$(1)

# Python itself is not built with a sanitizer, so its runtime must be loaded first.
with_sanitizer = JAXPROX_TEST_ENGINE=$(abspath $(BUILDS)/$(1)/jaxprox/_engine/libsanitized.so) \
	LD_PRELOAD="$(foreach name,$(1) stdc++,$(shell $(CXX) -print-file-name=lib$(name).so))"
SANITIZERS.asan := address,undefined
SANITIZERS.tsan := thread
# Older runtimes of ThreadSanitizer cannot start under the random addresses of newer kernels.
FIXED_ADDRESSES = $(shell setarch -R true 2>/dev/null && echo setarch -R)

.PHONY: demo test test-slow test-h100 test-sanitized test-threads audit lint bench engine sanitized-engines

demo: $(VENV)/all.installed
	$(BIN)/jaxprox sweep

test: $(VENV)/test.installed
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow and not h100"

test-slow: $(VENV)/test.installed
	JAXPROX_TEST_PREBUILT=$(PREBUILT) $(BIN)/pytest -n 2 --dist worksteal -m slow

# The plugin has an environment of its own, since JAX would load it in every process.
# The kernels are counted under the compiler's defaults, which the other tests relax.
test-h100:
	$(MAKE) VENV=$(VENV)-h100 BUILDS=$(BUILDS) $(VENV)-h100/h100.installed
	JAX_PLATFORMS=cpu XLA_FLAGS= JAX_DISABLE_MOST_OPTIMIZATIONS=0 \
		$(VENV)-h100/bin/pytest -n 2 --dist worksteal tests/h100

# Recording a stack for each of Python's and XLA's allocations would add a third to the time.
test-sanitized: $(VENV)/test.installed $(BUILDS)/asan.built
	$(call with_sanitizer,asan) ASAN_OPTIONS=detect_leaks=0:malloc_context_size=0 \
		$(BIN)/pytest -n 2 --dist worksteal --capture=sys tests/native \
		$(addprefix tests/models/,test_answers.py::test_the_native_engine test_safety.py)

test-threads: $(VENV)/test.installed $(BUILDS)/tsan.built
	$(FIXED_ADDRESSES) env $(call with_sanitizer,tsan) \
		TSAN_OPTIONS=halt_on_error=1:suppressions=tests/native/thread_suppressions.txt \
		$(BIN)/python -m pytest --capture=sys tests/native/test_threads.py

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

engine: $(BUILDS)/wheel.built

sanitized-engines: $(BUILDS)/asan.built $(BUILDS)/tsan.built

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: $(BUILDS)/wheel.built | $(BIN)/python
	$(PIP) --editable ".[$*]" $(call define_option,PREBUILT=$(PREBUILT))
	touch $@

# It is built by way of the source distribution, which shows that nothing is missing from that.
$(BUILDS)/wheel.built: $(SOURCES) | $(BIN)/python
	rm -rf $(BUILDS)/dist $(PREBUILT)
	$(PIP) build
	$(BIN)/pyproject-build --outdir $(BUILDS)/dist \
		$(foreach name,REQUIRE_ENGINE WARNINGS_AS_ERRORS,-Ccmake.define.JAXPROX_$(name)=$(STRICT))
	$(BIN)/python -m zipfile --extract $(BUILDS)/dist/*.whl $(PREBUILT)
	touch $@

$(BUILDS)/asan.built $(BUILDS)/tsan.built: $(BUILDS)/%.built: $(SOURCES) | $(BIN)/python
	rm -rf $(BUILDS)/$*
	$(PIP) --no-deps --target $(BUILDS)/$* . --config-settings=install.strip=false \
		$(call define_option,REQUIRE_ENGINE=ON) $(call define_option,SANITIZE=$(SANITIZERS.$*))
	touch $@
