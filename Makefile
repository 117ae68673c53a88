# Each target sets up what it needs in a local virtual environment.
.DELETE_ON_ERROR:
PYTHON ?= python3
VENV ?= .venv
SITE ?= build/site
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal
PIP := $(BIN)/python -m pip install -q --disable-pip-version-check
KERNELS := $(shell find kernels -type f)

.PHONY: demo test test-ptx test-gpu test-image lint docs bench

demo: $(VENV)/.for-demo
	$(BIN)/python examples/demo.py

test: test-ptx
	$(PYTEST)

test-ptx: $(VENV)/.with-test
	$(PYTEST) -m ptx tests/backends/test_ptx.py

test-gpu: $(VENV)/.with-test
	$(BIN)/python -m pytest -m gpu

test-image:
	tests/image.sh

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNELS) tests/emulator/*pp
	$(BIN)/hadolint Dockerfile

docs: $(VENV)/.with-docs
	$(BIN)/sphinx-build -q -E -W --keep-going -c docs . $(SITE)
	@echo "The manual is at $(SITE)/docs/index.html"

bench: $(VENV)/.with-bench
	$(BIN)/python -m bench $(SECTIONS)

$(BIN)/python:
	@echo "Making a virtual environment in $(VENV) ..."
	@$(PYTHON) -m venv $(VENV)
	@$(PIP) "scikit-build-core>=0.11" "nanobind>=2.4" "cmake>=3.18" ninja "setuptools>=77"

# The build folder is kept, so that adding an extra does not compile the kernels again.
# That rules out pip's build isolation, so extras that come as source need a recent setuptools above.
INSTALL = $(PIP) --no-build-isolation -Cbuild-dir=$(VENV)/build -Ccmake.define.THIS_MACHINE_ONLY=$(1) -e
SOURCES := pyproject.toml CMakeLists.txt $(KERNELS)

$(VENV)/.for-demo: $(SOURCES) | $(BIN)/python
	@echo "Compiling the kernels for this processor, and installing NumPy and SciPy: under a minute, once ..."
	@$(call INSTALL,ON) .
	@rm -f $(VENV)/.with-* && touch $@

.PRECIOUS: $(VENV)/.with-%
$(VENV)/.with-%: $(SOURCES) | $(BIN)/python
	@echo "Installing the extra '$*', and compiling the kernels for every instruction set if they have changed ..."
	@$(call INSTALL,OFF) ".[$*]"
	@touch $@ $(VENV)/.for-demo
