PYTHON ?= python3
BIN := .venv/bin
# Where the public data sets are, for `make bench` and the tests marked realdata.
DATA ?= $(STOCHROUTE_DATA)
PYTEST_FLAGS ?= -n 2 --dist loadfile
# Tests start many processes, which need cached bytecode, and idle BLAS threads would spin.
TESTING := STOCHROUTE_DATA="$(DATA)" PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1

.PHONY: demo test test-all test-oldest lint docs bench clean

demo: .venv/.user
	$(BIN)/stochroute demo -o demo-output

MARKS ?= not slow
test: .venv/.dev
	$(TESTING) $(BIN)/pytest -q -m "$(MARKS)" $(PYTEST_FLAGS)

# Also the examples, the tutorial and the longest runs of SUMO. Run it before a release.
test-all: .venv/.dev
	$(TESTING) $(BIN)/pytest -q $(PYTEST_FLAGS)

# The lowest version that pyproject.toml allows of each direct dependency.
test-oldest: .venv-oldest/.done
	$(TESTING) .venv-oldest/bin/pytest -q $(PYTEST_FLAGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/mkdocs build

bench: .venv/.dev
	$(BIN)/pip install -q -c constraints.txt -e ".[studies]"
	$(BIN)/python benchmarks/run.py "$(DATA)"

clean:
	rm -rf .venv .venv-oldest demo-output site

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.user: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e ".[libsumo,serve]"
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@ .venv/.user

.venv/.docs: .venv/.dev
	$(BIN)/pip install -q -c constraints.txt -e ".[docs]"
	touch $@

.venv-oldest/.done: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/pip install -q uv
	$(@D)/bin/uv pip compile -q pyproject.toml --extra libsumo --extra dask --extra serve \
		--resolution lowest-direct --python $(@D)/bin/python -o $(@D)/lowest.txt
	$(@D)/bin/uv pip install -q --python $(@D)/bin/python -c $(@D)/lowest.txt -e ".[dev]"
	touch $@
