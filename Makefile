PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A command to run whatever starts Ray under, such as one that cuts off the network. Installs run outside it.
WRAP ?=
COMPOSE ?= docker compose
NEWEST_PYTHON ?= python3.14
# Every actor is a new Python process, which would otherwise compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all test-newest test-lowest lint peers install install-dev install-newest install-lowest up down

demo: install
	$(WRAP) $(BIN)/python examples/demo.py

test: install-dev
	$(WRAP) $(BIN)/python -m pytest -n 2 --dist loadfile -m 'not slow'

test-slow: install-dev
	$(WRAP) $(BIN)/python -m pytest -n 2 --dist loadfile -m slow

test-all: test test-slow

# A short set that touches every dependency, at each end of the versions that pyproject.toml admits.
test-newest test-lowest: test-%: $(VENV)/%/.installed
	$(WRAP) $(VENV)/$*/bin/python -m pytest -n 2 --dist loadfile @tests/short_set.txt

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# For example: make peers ARGS='--again steinray derivatives --write'
peers: $(VENV)/.installed-peers
	$(BIN)/python -m benchmarks.peers $(ARGS)

up:
	@$(PYTHON) deploy/write_env.py
	$(COMPOSE) up --build --detach --wait
	@# Compose takes a variable from the shell before it looks in .env.
	@if [ -n "$$STEINRAY_TOKEN" ]; then echo "steinray is up. Its token is this shell's STEINRAY_TOKEN."; \
	else echo 'steinray is up. To use it from this shell: export $$(grep ^STEINRAY_TOKEN= .env)'; fi

down:
	$(COMPOSE) down

install: $(VENV)/.installed

install-dev: $(VENV)/.installed-dev

install-newest install-lowest: install-%: $(VENV)/%/.installed

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if (3, 11) <= sys.version_info < (3, 15) else "steinray needs Python 3.11 to 3.14. Set PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@ $(VENV)/.installed

$(VENV)/.installed-peers: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[peers]'
	touch $@ $(VENV)/.installed

TEST_TOOLS := hypothesis pytest pytest-timeout pytest-xdist pyyaml umbridge

$(VENV)/newest/.installed: pyproject.toml | $(VENV)/.installed-dev
	$(BIN)/uv venv --quiet --clear --python $(NEWEST_PYTHON) $(@D)
	$(BIN)/uv pip install --quiet --python $(@D) --editable '.[numpyro,pymc]' $(TEST_TOOLS)
	touch $@

$(VENV)/lowest/.installed: pyproject.toml | $(VENV)/.installed-dev
	$(BIN)/uv venv --quiet --clear --python python3.11 $(@D)
	$(BIN)/uv pip compile --quiet --python $(@D) --resolution lowest-direct --extra numpyro --extra pymc pyproject.toml >$(@D)/pins
	$(BIN)/uv pip install --quiet --python $(@D) --constraint $(@D)/pins --editable '.[numpyro,pymc]' $(TEST_TOOLS)
	touch $@
