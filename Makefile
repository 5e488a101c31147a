# Each target first installs what it needs into .venv, at the versions in constraints.txt.

PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test test-slow lint chaos soak bench pins

demo: .venv/installed
	@$(BIN)/hushmeter demo $(ARGS)

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 3 --dist worksteal $(ARGS)

# Whole deployments: TLS and ACLs, an upgrade from release 1, the compose file.
test-slow: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal tests/slow $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

chaos: .venv/installed-dev
	$(BIN)/python -m tests.slow.chaos --seeds 20 $(ARGS)

soak: .venv/installed-dev
	$(BIN)/python -m tests.slow.soak $(ARGS)

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks.compare $(ARGS)

# Record the versions in .venv as the pins.
pins:
	$(BIN)/python -m pip list --format freeze --exclude hushmeter --exclude pip \
		--exclude setuptools > constraints.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("hushmeter needs Python 3.11 or later; try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing hushmeter into .venv" >&2
	@$(INSTALL) -e .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing hushmeter and its test tools into .venv" >&2
	@$(INSTALL) -e '.[dev]'
	@touch $@ .venv/installed
