PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := $(VENV)-lowest
LOWEST_TESTS := $(addprefix tests/imputation/,io cli rules results/test_saved_runs.py analysis/test_formulas.py)
JOINT_TESTS := --parallel-form tests/samplers -k "geweke or the_prior"

.PHONY: setup demo test test-system test-long test-all test-lowest lint docs bench everyday large steps studies compatible trials panels surveys agency notebooks gpu clean

setup: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml setup.py
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

demo: setup
	$(BIN)/imputax demo

test: setup
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not system"

test-system: setup
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "system and not long"

test-long: setup
	$(BIN)/pytest --numprocesses 2 -m long
	$(BIN)/pytest --numprocesses 2 $(JOINT_TESTS)

test-all: test test-system test-long

# Each direct dependency at its lower bound, in an environment of its own.
test-lowest: setup
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct \
		--editable ".[dask,examples,excel,parquet,sklearn,stats]"
	$(BIN)/uv pip install --quiet --python $(LOWEST) hypothesis openpyxl polars pytest
	$(LOWEST)/bin/pytest -m "not system" $(or $(ARGS),$(LOWEST_TESTS))

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy -p imputax

docs: setup
	$(BIN)/mkdocs build --strict

bench: setup
	$(BIN)/python -m benchmarks.run $(ARGS)

everyday: setup
	$(BIN)/python -m benchmarks.everyday $(ARGS)

large: setup
	$(BIN)/python -m benchmarks.large $(ARGS)

steps: setup
	$(BIN)/python -m benchmarks.steps $(ARGS)

studies: setup
	$(BIN)/pip install --quiet "miceforest>=6" "lightgbm<4.7"
	$(BIN)/python -m benchmarks.study $(ARGS)
	$(BIN)/python -m benchmarks.summaries

compatible: setup
	$(BIN)/python -m benchmarks.compatible $(ARGS)

trials: setup
	$(BIN)/python -m benchmarks.trials $(ARGS)

panels: setup
	$(BIN)/python -m benchmarks.panels
	$(BIN)/python -m benchmarks.panels.trial $(ARGS)

surveys: setup
	$(BIN)/python -m benchmarks.surveys $(ARGS)

agency: setup
	$(BIN)/python -m benchmarks.agency $(ARGS)

notebooks: setup
	$(BIN)/python -m notebooks.run $(ARGS)

# It needs JAX's CUDA build, which the extra `cuda` installs.
gpu: export XLA_PYTHON_CLIENT_PREALLOCATE = false
gpu: setup
	$(BIN)/python -c "import jax; print(jax.devices('gpu'))"
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 $(JOINT_TESTS)
	$(BIN)/python -m benchmarks.gpu

clean:
	rm -rf $(VENV) $(LOWEST) build dist *.egg-info
