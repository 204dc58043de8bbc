PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: run demo test gpu lint docs

# Add arguments with, say, make run ARGS="optimizer=aspm".
run: $(VENV)/.package
	$(BIN)/python scripts/reconstruct.py +experiment=ls_strong $(ARGS)

demo: $(VENV)/.package
	$(BIN)/python scripts/reconstruct.py +experiment=demo $(ARGS)

test: lint
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

# For a machine with CUDA: the tests that need it, then its speed beside the CPU's.
gpu: $(VENV)/.test-tools
	$(BIN)/python -c "import sys, torch; sys.exit(None if torch.cuda.is_available() else 'no CUDA device')"
	$(BIN)/python -m pytest -m cuda
	$(BIN)/python benchmarks/devices.py cpu cuda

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
