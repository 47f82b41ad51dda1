# Each target makes its own virtual environment, with nothing but Python and pip.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint benchmark setup

demo: $(VENV)/.product
	$(BIN)/loopsift run configs/evaporator.toml

test: $(VENV)/.tools
	$(BIN)/pytest --numprocesses 2 --dist loadgroup $(TESTS)

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.tools
	$(BIN)/python -m benchmarks $(BENCHMARKS)

setup: $(VENV)/.tools

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.tools: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[test,lint]'
	touch $@ $(VENV)/.product
