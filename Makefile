PYTHON ?= python3
VENV ?= .venv
INSTALL = $(VENV)/bin/pip install --quiet --no-compile --disable-pip-version-check -c constraints.txt
PYTEST = OPENBLAS_NUM_THREADS=1 $(VENV)/bin/pytest -q -n 3 --dist worksteal

# The install leaves bytecode to the first import. Without it, every process compiles its libraries.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint

demo: $(VENV)/.demo
	$(VENV)/bin/adalloc demo $(ARGS)

test: $(VENV)/.dev
	$(PYTEST) -m "not long" $(ARGS)

test-all: $(VENV)/.dev
	$(PYTEST) $(ARGS)

lint: $(VENV)/.dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml constraints.txt | $(VENV)/bin/pip
	$(INSTALL) -e ".[console,fast,local,reports]"
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(VENV)/bin/pip
	$(INSTALL) -e ".[dev]"
	@touch $@
