PYTHON ?= python3
BIN := .venv/bin
EXTRAS := dask,formats,postgres
PIP := $(BIN)/python -m pip --disable-pip-version-check --quiet
# Wheels only: building numba or scipy from source takes long, and then fails.
# The exception, which a test oracle needs, is pure Python and has no wheel.
WHEELS := $(PIP) install --only-binary=:all: --no-binary=autograd-gamma
UNPINNED := echo "The pinned versions could not be installed here, so trying any that pyproject.toml allows." >&2
GIVE_UP := { printf '%s\n' >&2 \
	"abslope could not be installed. If pip reached its index, a package has no wheel for this Python and processor." \
	"Use an earlier Python (rm -r .venv && make serve PYTHON=python3.13), or the image (docker compose up)."; exit 1; }

.PHONY: install install-dev serve test lint format docs install-check lowest-check image-check benchmark demo-model lock

install: .venv/.installed
install-dev: .venv/.installed-dev

.venv/.installed: requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "abslope needs Python 3.11 or later: make PYTHON=python3.11")'
	@echo "Installing abslope into .venv (about a minute)" >&2
	@$(PYTHON) -m venv .venv
	@$(WHEELS) --requirement requirements.lock || $(UNPINNED)
	@$(WHEELS) --editable . || $(GIVE_UP)
	@touch $@

.venv/.installed-dev: .venv/.installed requirements-dev.lock
	@echo "Installing the development tools" >&2
	@$(WHEELS) --requirement requirements-dev.lock \
		|| { $(UNPINNED); $(WHEELS) "pip>=25.1" && $(WHEELS) --group dev --editable ".[$(EXTRAS)]"; } || $(GIVE_UP)
	@touch $@

serve: install
	@exec $(BIN)/abslope serve $(ARGS)

test: install-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

format: install-dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

docs: install-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

install-check: install-dev
	PYTHON=$(PYTHON) .ci/check-install

lowest-check: install-dev
	PYTHON=$(PYTHON) .ci/check-lowest $(ARGS)

image-check:
	deploy/check-image.sh

NAME ?= fit
benchmark: install-dev
	$(BIN)/python benchmarks/$(NAME).py $(ARGS)

demo-model: install
	$(BIN)/python -c 'import abslope; abslope.train_model(abslope.synthetic_cohort()).save("engine/abslope/demo.json")'

# Pins stay as they are unless ARGS=--upgrade.
LOCK := $(BIN)/uv pip compile pyproject.toml --universal --python-version 3.11 --no-header --no-annotate --quiet
lock:
	@test -x $(BIN)/uv || $(MAKE) install-dev
	$(LOCK) $(ARGS) --extra postgres --output-file requirements.lock
	$(LOCK) $(ARGS) --all-extras --group dev --constraint requirements.lock --output-file requirements-dev.lock
