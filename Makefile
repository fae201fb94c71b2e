PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

PYTEST := -m pytest -q -n auto --maxprocesses 4

.PHONY: demo test test-oldest test-newest test-seeds test-windows lint examples docs

demo: $(VENV)/.has-runtime
	$(BIN)/python examples/flood.py
	$(BIN)/python examples/truss.py

test: $(VENV)/.has-dev
	$(BIN)/python $(PYTEST)

# The oldest versions have wheels for Python 3.11 and 3.12 only.
test-oldest: $(VENV)-oldest/.ready
	$(VENV)-oldest/bin/python $(PYTEST)

# A fresh environment each time, since what is newest changes without us.
test-newest:
	.ci/newest $(VENV)-newest
	$(VENV)-newest/bin/python .ci/install.py test
	@$(VENV)-newest/bin/python -m pip list | grep -iE '^(numpy|scipy|scikit-learn|pandas) '
	$(VENV)-newest/bin/python --version
	$(VENV)-newest/bin/python $(PYTEST)

test-seeds: $(VENV)/.has-dev
	$(BIN)/python $(PYTEST) benchmarks/test_many_seeds.py

test-windows:
	tests/under_wine.sh

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Each runs in an empty folder, since some write figures and run stores.
examples: $(VENV)/.has-dev $(VENV)-grid/.ready
	@set -e; for script in examples/*.py; do \
		echo "== $$script"; \
		if grep -q ngspice $$script && ! command -v ngspice; then echo "Skipped: needs ngspice"; continue; fi; \
		if grep -q '"ccx"' $$script && ! command -v ccx; then echo "Skipped: needs CalculiX"; continue; fi; \
		if grep -q openseespy $$script && ! $(BIN)/python -c "import openseespy.opensees"; then echo "Skipped: needs OpenSees"; continue; fi; \
		python="$(abspath $(BIN))/python"; \
		if grep -q pandapower $$script; then python="$(abspath $(VENV))-grid/bin/python"; \
			if ! "$$python" -c "import pandapower"; then echo "Skipped: needs pandapower"; continue; fi; fi; \
		folder=$$(mktemp -d); \
		(cd "$$folder" && MPLBACKEND=Agg "$$python" "$(CURDIR)/$$script"); \
		rm -rf "$$folder"; \
	done

docs: $(VENV)/.has-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning docs site

$(VENV)-oldest/.ready: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python .ci/oldest.py > $(@D)/constraints.txt
	$(@D)/bin/python -m pip install --quiet --constraint $(@D)/constraints.txt --editable ".[test]"
	touch $@

# pandapower holds pandas back, so it stays out of the environment that the tests run in.
$(VENV)-grid/.ready: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python .ci/install.py grid
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python .ci/install.py dev
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
