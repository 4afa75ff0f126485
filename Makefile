PYTHON ?= python3
BIN := .venv/bin
# Without bytecode, every process that the tests start would compile pandas and numba from source.
unexport PYTHONDONTWRITEBYTECODE
BENCHMARKS ?= $(shell grep -l '^if __name__ == "__main__"' benchmarks/*.py | sed 's|benchmarks/||; s|\.py$$||')

.PHONY: demo test lint bench soak paper

demo: .venv/.has-base  ## the whole product on the example data
	@$(BIN)/regime-stream demo

test: .venv/.has-test  ## tests that need Mosquitto, Chromium or promtool skip without them, except in CI
	$(BIN)/pytest --numprocesses auto --dist worksteal $(ARGS)

lint: .venv/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.has-bench  ## all of them, or some: make bench BENCHMARKS="filter ticks"
	@for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit 1; done

soak: .venv/.has-test  ## 200 random kills and broker restarts, too slow for CI; needs Mosquitto
	$(BIN)/python -m tests.soak $(ARGS)

paper: .venv/.has-base  ## the paper's studies, into build/paper
	@$(BIN)/python -m paper

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or later is needed: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv .venv

.venv/.has-%: pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv, which takes a minute or two the first time"
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable '.$(if $(filter base,$*),,[$*])'
	@touch $@
