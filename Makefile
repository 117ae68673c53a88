# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal
KERNELS := $(shell find kernels -type f)

.PHONY: demo test test-ptx test-gpu lint bench

demo: $(VENV)/.with-plot
	$(BIN)/gpurare tail "Sum(lognorm(s=2), poisson(mu=100))" 1e5 1e7
	$(BIN)/gpurare risk "Sum(lognorm(s=2), poisson(mu=100))" 0.999

test: test-ptx
	$(PYTEST)

test-ptx: $(VENV)/.with-test
	$(PYTEST) -m ptx tests/backends/test_ptx.py

test-gpu: $(VENV)/.with-test
	$(BIN)/python -m pytest -m gpu

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNELS) tests/emulator/*pp
	$(BIN)/hadolint Dockerfile

bench: $(VENV)/.with-bench
	$(BIN)/python -m bench $(SECTIONS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The build folder is kept, so that adding an extra does not compile the kernels again.
# That rules out pip's build isolation, so extras that come as source need a recent setuptools here.
.PRECIOUS: $(VENV)/.with-%
$(VENV)/.with-%: pyproject.toml CMakeLists.txt $(KERNELS) | $(BIN)/python
	$(BIN)/python -m pip install -q "scikit-build-core>=0.11" "nanobind>=2.4" "cmake>=3.18" ninja "setuptools>=77"
	$(BIN)/python -m pip install -q --no-build-isolation -Cbuild-dir=$(VENV)/build -e ".[$*]"
	touch $@
