PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check --quiet

.PHONY: install install-dev serve test lint format install-check image-check benchmark lock

install: .venv/.installed
install-dev: .venv/.installed-dev

.venv/.installed: requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "abslope needs Python 3.11 or later: make PYTHON=python3.11")'
	@echo "Installing abslope into .venv (about a minute)" >&2
	$(PYTHON) -m venv .venv
	$(PIP) install --requirement requirements.lock
	$(PIP) install --no-deps --editable .
	@touch $@

.venv/.installed-dev: .venv/.installed requirements-dev.lock
	$(PIP) install --requirement requirements-dev.lock
	@touch $@

serve: install
	@exec $(BIN)/abslope serve $(ARGS)

test: install-dev
	$(BIN)/pytest $(ARGS)

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: install-dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

install-check: install-dev
	PYTHON=$(PYTHON) .ci/check-install

image-check:
	deploy/check-image.sh

NAME ?= fit
benchmark: install-dev
	$(BIN)/python benchmarks/$(NAME).py $(ARGS)

# Needs uv. Pins stay as they are unless ARGS=--upgrade.
LOCK := uv pip compile pyproject.toml --universal --python-version 3.11 --no-header --no-annotate --quiet
lock:
	$(LOCK) $(ARGS) --output-file requirements.lock
	$(LOCK) $(ARGS) --extra dask --group dev --constraint requirements.lock --output-file requirements-dev.lock
