PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# A strict editable install links each file, so it is redone when the list of files changes.
SOURCES := $(sort $(wildcard imputation/*.py models/*.py samplers/*.py))
LINKED := $(VENV)/.linked-$(firstword $(shell echo $(CURDIR) $(SOURCES) | cksum))
INSTALL := $(BIN)/pip install --quiet --config-settings editable_mode=strict

.PHONY: setup demo test test-system lint bench studies notebooks gpu clean

setup: $(LINKED)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable ".[dev]"
	touch $@

$(LINKED): $(VENV)/.installed
	$(INSTALL) --no-deps --editable .
	rm -f $(VENV)/.linked-*
	touch $@

demo: setup
	$(BIN)/imputax demo

test: setup
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not system"

test-system: setup
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m system

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p imputax

bench: setup
	$(BIN)/python -m benchmarks.run $(ARGS)

studies: setup
	$(BIN)/pip install --quiet "miceforest>=6" "lightgbm<4.7"
	$(BIN)/python -m benchmarks.study $(ARGS)
	$(BIN)/python -m benchmarks.summaries

notebooks: setup
	$(BIN)/python -m notebooks.run $(ARGS)

gpu: setup
	$(BIN)/pip install --quiet "jax[cuda12]"
	$(BIN)/python -c "import jax; print(jax.devices('gpu'))"
	$(BIN)/pytest tests/test_*exactness.py tests/test_mixed_geweke.py tests/test_mixed_nuts.py \
		tests/test_mixed_conditionals.py
	IMPUTAX_DEVICE=gpu $(BIN)/python -m benchmarks.run --only device

clean:
	rm -rf $(VENV) build dist *.egg-info
