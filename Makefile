PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# Threaded BLAS only slows the small dense oracles down.
export OMP_NUM_THREADS := 1

.PHONY: demo check test differential lint bench

demo: $(VENV)/.base
	$(BIN)/python tutorials/demo.py

check: lint
	$(BIN)/python -m pytest -n 2 -m quick

test: lint
	$(BIN)/python -m pytest -n 2 --dist worksteal
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m pytest -n 2 -m bounds

FIRST ?= 0
COUNT ?= 5000
differential: $(VENV)/.test
	PYTHONPATH=tests $(BIN)/python -m differential $(FIRST) $(COUNT)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.alps $(VENV)/.quspin $(VENV)/.test
	$(BIN)/python benchmarks/cost.py
	$(BIN)/python benchmarks/gallery.py
	$(BIN)/python benchmarks/beside_specialists.py
	$(BIN)/python benchmarks/determinants.py
	$(BIN)/python benchmarks/lanczos.py
	$(BIN)/python benchmarks/scans.py
	$(BIN)/python benchmarks/ground_states.py
	$(BIN)/python benchmarks/beside_pyalps.py
	$(BIN)/python benchmarks/targets.py
	$(BIN)/python benchmarks/measuring_cost.py
	$(BIN)/python benchmarks/steps.py
	$(BIN)/python benchmarks/pairs.py

# A venv that fails or is interrupted half-way has a python but no pip, so a stamp marks the end.
$(VENV)/.made:
	$(BIN)/python -m pip --version >/dev/null 2>&1 || $(PYTHON) -m venv $(VENV)
	touch $@

$(VENV)/.base: pyproject.toml | $(VENV)/.made
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.alps $(VENV)/.quspin: $(VENV)/.%: pyproject.toml | $(VENV)/.made
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
