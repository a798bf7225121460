PYTHON ?= python3
VENV ?= .venv
RAPIDS ?= .venv-cuda
BIN := $(VENV)/bin

.PHONY: demo test test-rapids lint bench docs

demo: $(VENV)/.demo
	@$(BIN)/hdfe demo

# Many tests wait for other processes, so three run at once, each with one thread for its oracle.
# The kernels are compiled first, or each of the three would do it.
test test-rapids: export OPENBLAS_NUM_THREADS = 1
test test-rapids: export PYTHONDONTWRITEBYTECODE =
test: $(VENV)/.test-all $(VENV)/schemas
	$(BIN)/python -m hdfe_dask.cpu.precompile --usual & $(BIN)/python -m hdfe_dask.cpu.precompile; wait
	$(BIN)/pytest -q -n 3 --dist loadgroup

# The tests that depend on the versions that RAPIDS pins, or need its packages. The install is about 4 GB.
test-rapids: export NUMBA_CACHE_DIR = $(abspath $(RAPIDS))/numba
test-rapids: $(RAPIDS)/.installed
	$(RAPIDS)/bin/pytest -q -n 2 --dist loadgroup tests/gpu tests/reduce tests/sources tests/estimators/test_reference.py \
		tests/remote/test_jobs.py

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# To read it with its search: python -m http.server --bind 127.0.0.1 --directory site
docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --quiet
	@echo "The manual is in site/index.html."

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

# Only for its schema of a DaskCluster. Installed in the usual way, it would load with every `dask` command.
$(VENV)/schemas: | $(VENV)/.test-all
	$(BIN)/pip install --quiet --no-deps --target $@ dask-kubernetes==2026.3.0

$(RAPIDS)/.installed: pyproject.toml constraints-rapids.txt
	$(PYTHON) -m venv $(RAPIDS)
	$(RAPIDS)/bin/pip install --quiet --constraint constraints-rapids.txt --editable '.[cuda12,test]'
	$(RAPIDS)/bin/python -c 'import dask_cuda'
	@touch $@

# One stamp for each extra. The tests import little of what they install, and Python compiles that as it goes.
$(VENV)/.test-all: PIP_FLAGS = --no-compile
$(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet $(PIP_FLAGS) --constraint constraints.txt --editable '.[$*]'
	@touch $@
