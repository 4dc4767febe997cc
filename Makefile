PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python .ci/install.py
PYTEST := PATH="$$PATH:/usr/sbin" OPENBLAS_NUM_THREADS=1 $(BIN)/pytest \
	--numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

# uv compiles no bytecode, so without this every process would compile its imports anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick lint benchmark programs

demo: $(VENV)/.installed
	$(BIN)/sae-dist demo

test: lint programs $(VENV)/schemas/.installed
	$(PYTEST)

test-quick: lint $(VENV)/schemas/.installed
	$(PYTEST) -m "not slow"

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmark: $(VENV)/.installed-dev
	$(BIN)/python -m pipelines.benchmark $(ARGS)

# Only as root, as in a container. For other users, the tests that lack a program skip.
programs:
	@[ "$$(id -u)" != 0 ] || .ci/debian-packages

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch $@ $(VENV)/.installed

$(VENV)/schemas/.installed: tests/schemas.txt | $(VENV)/.installed-dev
	$(INSTALL) --no-deps --upgrade --target $(@D) --requirement $<
	touch $@
