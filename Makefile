PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint gui bench docs screenshots lowest promises

demo: .venv/base.installed
	$(BIN)/lumimage run test_images/cigs_cell --out results

test: .venv/dev.installed
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/dev.installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs site

screenshots: .venv/dev.installed
	$(BIN)/python docs/screenshots.py

# uv can resolve to the lowest version that each bound allows, which pip cannot.
lowest: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install --quiet --python .venv/lowest --resolution lowest-direct --editable ".[cluster,formats,test]"
	.venv/lowest/bin/pytest -n 2 --dist loadfile --ignore tests/napari_plugin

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
