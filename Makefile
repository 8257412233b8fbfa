PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
# Builds and linters look for their helpers on the path.
export PATH := $(BIN):$(PATH)
PIP := $(BIN)/python -m pip install --quiet
PYTEST := $(BIN)/python -m pytest -q -n 2
SOURCES := $(shell find src -type f -not -name '*.pyc') meson.build meson.options pyproject.toml
DATA_OPTION := $(if $(DATA),--data $(abspath $(DATA)))

# $(call variant,name,meson options): a further build, installed under build/name/site.
variant = $(PIP) --no-build-isolation --no-deps --upgrade --target build/$(1)/site \
	-Cbuild-dir=build/$(1)/objects $(addprefix -Csetup-args=,$(2)) .

.PHONY: example test test-checked test-serial test-sanitize test-clang test-aarch64 test-oldest \
	test-sklearn test-install wheel lint bench clean

example: $(VENV)/example.stamp
	$(BIN)/python examples/flights.py

test: $(VENV)/test.stamp
	$(PYTEST)

test-checked: $(VENV)/test.stamp
	$(call variant,checked,-Dboundscheck=true -Doptimization=1)
	PYTHONPATH=$(abspath build/checked/site) $(PYTEST)

test-serial: $(VENV)/test.stamp
	$(call variant,serial,-Dopenmp=disabled -Doptimization=1)
	PYTHONPATH=$(abspath build/serial/site) $(PYTEST) \
		tests/kernels tests/run/test_api.py tests/run/test_guest.py

# Python itself is not instrumented, so the runtimes are preloaded, and its leaks are ignored.
test-sanitize: $(VENV)/test.stamp
	$(call variant,sanitize,-Dsanitize=true -Doptimization=1)
	PYTHONPATH=$(abspath build/sanitize/site) ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		$(BIN)/python -m pytest -q --capture=sys

test-clang: $(VENV)/test.stamp
	CC=clang $(call variant,clang,-Dopenmp=auto)
	PYTHONPATH=$(abspath build/clang/site) $(PYTEST) tests/kernels tests/methods/solvers

# Emulation is slow: this takes a quarter of an hour.
test-aarch64: $(VENV)/tools.stamp
	bash .ci/aarch64 tests/kernels

test-oldest:
	$(PYTHON) -m venv build/oldest
	$(PYTHON) .ci/oldest.py > build/oldest/requirements.txt
	build/oldest/bin/pip install --quiet ninja -r build/oldest/requirements.txt
	PATH=$(abspath build/oldest/bin):$$PATH build/oldest/bin/pip install --quiet --no-deps \
		--no-build-isolation --force-reinstall -Cbuild-dir=build/oldest/objects .
	build/oldest/bin/python -m pytest -q -n 2

# Its tag names the oldest glibc that it can use, which depends on this machine's.
wheel: $(VENV)/tools.stamp
	$(PIP) auditwheel patchelf
	rm -rf build/wheel
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir build/wheel .
	$(BIN)/auditwheel repair --strip --wheel-dir dist build/wheel/*.whl

SKLEARN_TESTS := $(addprefix sklearn.linear_model.,tests.test_logistic tests.test_ridge \
	tests.test_coordinate_descent tests.test_sparse_coordinate_descent _glm.tests.test_glm) \
	sklearn.svm.tests.test_svm sklearn.svm.tests.test_sparse

test-sklearn: $(VENV)/test.stamp
	PYTHONPATH=tests/estimators/upstream $(BIN)/python -m pytest -q -c /dev/null --rootdir $(VENV) \
		-p swapped -p no:cacheprovider --disable-warnings --pyargs $(SKLEARN_TESTS)

test-install:
	PYTHON=$(PYTHON) bash .ci/install-check

lint: $(VENV)/lint.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(filter %.pyx %.pxd,$(SOURCES))
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# adelie pins NumPy 1, but runs on NumPy 2.
bench: $(VENV)/bench.stamp
	$(PIP) --no-deps adelie
	$(BIN)/python bench/race.py $(DATA_OPTION) $(CASES) $(OPTIONS)

# bench-throughput, bench-paper and so on run the script of that name.
bench-%: $(VENV)/bench.stamp
	$(PIP) --no-deps adelie
	$(BIN)/python bench/$(subst -,_,$*).py $(DATA_OPTION) $(OPTIONS)

$(VENV)/tools.stamp:
	$(PYTHON) -m venv $(VENV)
	$(PIP) --upgrade pip
	$(PIP) meson-python ninja Cython numpy scipy threadpoolctl
	touch $@

$(VENV)/package.stamp: $(VENV)/tools.stamp $(SOURCES)
	$(PIP) --no-build-isolation --no-deps --force-reinstall -Cbuild-dir=build/release .
	touch $@

# The packages of one extra in pyproject.toml.
$(VENV)/%.stamp: $(VENV)/package.stamp
	$(BIN)/python -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
		print(*project['optional-dependencies']['$*'], sep='\n')" > $(VENV)/$*.txt
	$(PIP) --requirement $(VENV)/$*.txt
	touch $@

.PRECIOUS: $(VENV)/%.stamp

clean:
	rm -rf build dist $(VENV)
