# Every target sets up what it needs in .venv, given only Python 3.11 to 3.13 and make.
PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo check test lint bench

demo: .venv/with-ui .venv/with-formats
	$(BIN)/dqalms run

check: lint .venv/with-test
	$(BIN)/pytest -n 2 --dist loadgroup -m "not slow"

test: .venv/with-ui .venv/with-formats .venv/with-test
	$(BIN)/pytest -n 2 --dist loadgroup -m "not alone"
	$(BIN)/pytest -m alone

lint: .venv/with-ui .venv/with-formats .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/with-ui .venv/with-bench
	$(BIN)/python benchmarks/side_by_side.py $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("dqalms needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml constraints.txt | $(BIN)/pip
	PYTHONWARNINGS=ignore $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[$*]'
	@touch $@
