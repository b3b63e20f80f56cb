PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# A strict editable install links each file, so it is redone when the list of files changes.
SOURCES := $(sort $(wildcard imputation/*.py models/*.py samplers/*.py))
LINKED := $(VENV)/.linked-$(firstword $(shell echo $(CURDIR) $(SOURCES) | cksum))
INSTALL := $(BIN)/pip install --quiet --config-settings editable_mode=strict

.PHONY: setup demo test lint bench study clean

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
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p imputax

bench: setup
	$(BIN)/python -m benchmarks.run $(ARGS)

study: setup
	$(BIN)/python -m benchmarks.study $(ARGS)

clean:
	rm -rf $(VENV) build dist *.egg-info
