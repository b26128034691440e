PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
B ?= everything

.PHONY: demo test test-slow test-all lint bench notebooks

demo: .venv/installed
	$(BIN)/jaxfish fit albacore --out out/albacore

test: lint
	$(BIN)/pytest -n 2 --dist loadfile

test-slow: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -m 'slow and not thorough'

test-all: lint
	$(BIN)/pytest -n 2 --dist loadfile -m ""

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/installed
	@$(BIN)/python -m benchmarks.$(B)

notebooks: .venv/installed-dev
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@ .venv/installed
