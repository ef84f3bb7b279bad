PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs tutorial

demo: $(VENV)/.app
	$(BIN)/aslflow demo demo

test: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/pytest -n 2 --dist loadgroup $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" .ci/typecheck

docs: $(VENV)/.dev
	$(BIN)/mkdocs build

tutorial: $(VENV)/.dev
	rm -rf build/tutorial
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python docs/examples/run_tutorial.py build/tutorial

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.app: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.app
