PYTHON ?= python3
BIN := .venv/bin

# One process per core, each with one BLAS thread. The many child processes need cached bytecode.
PYTEST_ENV := PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
WHICH := not simulation
PYTEST_FLAGS := --numprocesses auto --maxprocesses 4 --dist worksteal -m "$(WHICH)"

# Exact versions, also for the tools that build a package. Older pips read only the first name.
PINNED := PIP_CONSTRAINT=constraints.txt PIP_BUILD_CONSTRAINT=constraints.txt

.PHONY: demo test simulations test-lowest test-newest pins lint docs vignettes

demo: .venv/installed
	$(BIN)/dcpanel demo

test: .venv/installed-test
	$(PYTEST_ENV) $(BIN)/python -m pytest $(PYTEST_FLAGS)

simulations:
	$(MAKE) test WHICH=simulation

# Every bound in setup.cfg as a pin. Wheels of these versions exist for Python 3.10 and 3.11.
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	sed -nE 's/^ +([a-z-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' setup.cfg > build/lowest/pins.txt
	build/lowest/bin/python -m pip install --quiet --constraint build/lowest/pins.txt --editable ".[test]"
	$(PYTEST_ENV) build/lowest/bin/python -m pytest $(PYTEST_FLAGS)

# The newest version of everything that the bounds allow.
test-newest:
	$(PYTHON) -m venv --clear build/newest
	build/newest/bin/python -m pip install --quiet --editable ".[test]"
	$(PYTEST_ENV) build/newest/bin/python -m pytest $(PYTEST_FLAGS)

# Move the pins to the newest versions, for every supported Python and platform.
pins: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	echo setuptools | $(BIN)/uv pip compile --quiet --upgrade --universal --python-version 3.10 \
		--all-extras --no-annotate --custom-compile-command "make pins" \
		pyproject.toml - --output-file constraints.txt

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-docs
	rm -rf build/docs
	$(BIN)/sphinx-build -W --keep-going -q -c docs -d build/docs/trees . build/docs/site
	cp build/docs/site/README.html build/docs/site/index.html

vignettes: .venv/installed-vignettes
	$(BIN)/python vignettes/build.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: setup.cfg pyproject.toml constraints.txt | $(BIN)/python
	$(PINNED) $(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: setup.cfg pyproject.toml constraints.txt | $(BIN)/python
	$(PINNED) $(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
