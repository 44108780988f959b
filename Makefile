PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -rfEs -n auto --dist loadfile

.PHONY: paper test test-slow lint docs benchmarks notebooks

paper: $(VENV)/has-package
	$(BIN)/cstr-jax paper

test: $(VENV)/has-dev
	$(PYTEST) -m "not slow"

# Examples, notebooks, the manual's code, several processes, an installed wheel, a Cortex-M4 and an AVR.
test-slow: $(VENV)/has-dev
	$(PYTEST) -m slow

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Every page is read afresh, since a changed heading can break a link in an unchanged page.
docs: $(VENV)/has-docs
	$(BIN)/python -m sphinx -q -E -W --keep-going docs build/docs

benchmarks: $(VENV)/has-benchmarks
	$(BIN)/python -m benchmarks $(ONLY)

notebooks: $(VENV)/has-dev
	$(BIN)/python notebooks/refresh.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cstr_jax needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	@touch $@
