PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint gui bench promises

demo: .venv/base.installed
	$(BIN)/lumimage run test_images/cigs_cell --out results

test: .venv/dev.installed
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

gui: .venv/gui.installed
	$(BIN)/lumimage view test_images/cigs_cell

bench: .venv/bench.installed
	$(BIN)/python -m benchmarks $(ONLY)

# At a release: add today's public names to those that every later release must keep.
promises: .venv/dev.installed
	$(BIN)/python tests/promises/public_surface.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter base,$*),,[$*])"
	touch $@
