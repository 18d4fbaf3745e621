PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-lowest lint docs vignettes

demo: .venv/installed
	$(BIN)/dcpanel demo

test: .venv/installed-test
	$(BIN)/python -m pytest

# Every bound in setup.cfg as a pin. Wheels of these versions exist for Python 3.10 and 3.11.
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	sed -nE 's/^ +([a-z-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' setup.cfg > build/lowest/pins.txt
	build/lowest/bin/python -m pip install --quiet --constraint build/lowest/pins.txt --editable ".[test]"
	build/lowest/bin/python -m pytest

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-docs
	$(BIN)/sphinx-build -W --keep-going -E -q -c docs -d build/docs/trees . build/docs/site
	cp build/docs/site/README.html build/docs/site/index.html

vignettes: .venv/installed-vignettes
	$(BIN)/python vignettes/build.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: setup.cfg pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: setup.cfg pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
