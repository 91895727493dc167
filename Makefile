PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint notebooks reference wheel benchmarks

demo: $(VENV)/.runtime  ## Solve Example 1 of Cui and Zhang.
	$(BIN)/jaxeig solve examples/example1.tns

test: $(VENV)/.test
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

notebooks: $(VENV)/.dev  ## Run the notebooks. With SAVE=--inplace, keep their outputs.
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute $(SAVE) notebooks/*.ipynb

reference: $(VENV)/.runtime  ## Write docs/reference.md from the docstrings.
	$(BIN)/python docs/build_reference.py

wheel: $(VENV)/.dev  ## Install a wheel and a git URL outside the checkout, and run the README.
	bash .ci/check-install "$(abspath $(BIN))/python"

benchmarks: $(VENV)/.dev
	$(BIN)/python benchmarks/compare.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
