PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A command to run whatever starts Ray under, such as one that cuts off the network. Installs run outside it.
WRAP ?=
COMPOSE ?= docker compose
# Every actor is a new Python process, which would otherwise compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all lint peers install install-dev up down

demo: install
	$(WRAP) $(BIN)/python examples/demo.py

test: install-dev
	$(WRAP) $(BIN)/python -m pytest -n 2 --dist loadfile -m 'not slow'

test-slow: install-dev
	$(WRAP) $(BIN)/python -m pytest -n 2 --dist loadfile -m slow

test-all: test test-slow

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
	@echo 'steinray is up. To use it from this shell: export $$(grep ^STEINRAY_TOKEN= .env)'

down:
	$(COMPOSE) down

install: $(VENV)/.installed

install-dev: $(VENV)/.installed-dev

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "steinray needs Python 3.11 or later. Set PYTHON=...")'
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
