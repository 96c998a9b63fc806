PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
NEWEST_PYTHON ?= python3.14
PYTEST = pytest -n auto --maxprocesses 4 --dist loadgroup

.PHONY: demo test lint docs test-hosts test-versions test-lowest test-newest clean

demo: $(VENV)/.base
	$(BIN)/ncca-scale demo --overwrite

test: $(VENV)/.test
	$(BIN)/$(PYTEST)

test-versions: test-lowest test-newest

# The lowest version of each dependency that pyproject.toml allows.
test-lowest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(PYTHON) $(VENV)/lowest
	$(BIN)/uv pip install --quiet --python $(VENV)/lowest --resolution lowest-direct --editable '.[test]'
	$(VENV)/lowest/bin/$(PYTEST)

test-newest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(NEWEST_PYTHON) $(VENV)/newest
	$(BIN)/uv pip install --quiet --python $(VENV)/newest --editable '.[test]'
	$(VENV)/newest/bin/$(PYTEST)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --config-file .mkdocs.yml --site-dir .site

# Needs root, and the programs that docs/clusters.md lists. HOSTS takes its arguments.
test-hosts: $(VENV)/.test
	$(BIN)/python -m tests.hosts $(HOSTS)

clean:
	rm -rf $(VENV) demo-output .site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	touch $@ $(VENV)/.base

$(VENV)/.lint: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[test,lint]'
	touch $@ $(VENV)/.test $(VENV)/.base

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@ $(VENV)/.base
