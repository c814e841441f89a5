PYTHON ?= python3
BIN := .venv/bin
# Where the public data sets are, for `make bench` and the tests marked realdata.
DATA ?= $(STOCHROUTE_DATA)

.PHONY: demo test lint bench clean

demo: .venv/.user
	$(BIN)/stochroute demo -o demo-output

test: .venv/.dev
	STOCHROUTE_DATA="$(DATA)" $(BIN)/pytest -q -n 2 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.dev
	$(BIN)/python benchmarks/run.py "$(DATA)"

clean:
	rm -rf .venv demo-output

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.user: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e ".[libsumo]"
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@ .venv/.user
