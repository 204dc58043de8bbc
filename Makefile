PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: run demo test lint docs

# Add arguments with, say, make run ARGS="optimizer=aspm".
run: $(VENV)/.package
	$(BIN)/python scripts/reconstruct.py +experiment=ls_strong $(ARGS)

demo: $(VENV)/.package
	$(BIN)/python scripts/reconstruct.py +experiment=demo $(ARGS)

test: lint
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: $(VENV)/.test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a site, in site/. A broken link or anchor fails it.
docs: $(VENV)/.docs-tools
	$(BIN)/python -m mkdocs build --strict

$(VENV)/.package: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

$(VENV)/.test-tools: $(VENV)/.package
	$(INSTALL) --editable ".[test]"
	touch $@

$(VENV)/.docs-tools: $(VENV)/.package
	$(INSTALL) --editable ".[docs]"
	touch $@
