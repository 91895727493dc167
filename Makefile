PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
IN_PARALLEL := --numprocesses 2 --dist loadfile

.PHONY: demo test test-slow test-oldest lint notebooks docs wheel benchmarks

demo: $(VENV)/.runtime  ## Solve Example 1 of Cui and Zhang, and then follow its whole homotopy.
	$(BIN)/jaxeig solve examples/example1.tns
	$(BIN)/jaxeig solve examples/example1.tns --solver path

test: $(VENV)/.test
	XLA_FLAGS= $(BIN)/pytest $(IN_PARALLEL) -m path
	$(BIN)/pytest $(IN_PARALLEL) -m "not path and not slow"

test-slow: $(VENV)/.test
	$(BIN)/pytest $(IN_PARALLEL) -m slow

test-oldest: .venv-oldest/.test  ## On the lowest versions that pyproject.toml allows.
	.venv-oldest/bin/pytest $(IN_PARALLEL) -m path
	.venv-oldest/bin/pytest $(IN_PARALLEL) -m "not slow" tests/io

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/pyright --pythonpath $(BIN)/python

notebooks: $(VENV)/.dev  ## Run the notebooks. With SAVE=--inplace, keep their outputs.
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute $(SAVE) notebooks/*.ipynb

docs: $(VENV)/.dev  ## Build the manual in site/. A broken link is an error.
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build

wheel: $(VENV)/.dev  ## Install a wheel and a git URL outside the checkout, and run the README.
	bash .ci/check-install "$(abspath $(BIN))/python"

benchmarks: $(VENV)/.dev  ## Measure everything, and write the manual's tables and chart.
	JAXEIG_STRESS_SHARE=0.15 $(BIN)/python -m benchmarks --write

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.venv-oldest/.test: pyproject.toml
	$(PYTHON) -m venv --clear .venv-oldest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' $< > .venv-oldest/floors.txt
	.venv-oldest/bin/pip install --quiet --requirement .venv-oldest/floors.txt --editable ".[test]"
	touch $@

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
