PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
STUDIES := $(filter-out %common.py,$(wildcard studies/*.py))
BENCHMARKS := $(filter-out %common.py,$(wildcard benchmarks/*.py))

.PHONY: demo test lint wheel studies benchmarks

demo: $(INSTALLED)
	$(BIN)/rpd dispatch ieee30-orpd --bound --out results/demo --force

test: $(INSTALLED)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: $(INSTALLED)
	$(BIN)/python .ci/check_wheel.py

studies: $(INSTALLED)
	for study in $(STUDIES); do $(BIN)/python $$study || exit 1; done

# With QUICK=1, each script runs a small sample. One that fails does not stop the others.
benchmarks: $(VENV)/.peers
	@failed=; for script in $(BENCHMARKS); do \
		printf '\n## %s\n\n' $$script; $(BIN)/python -u $$script || failed="$$failed $$script"; \
	done; [ -z "$$failed" ] || { echo "Failed:$$failed"; exit 1; }

# mealpy pins an old numpy that it does not need.
$(VENV)/.peers: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[bench]"
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --no-deps mealpy
	touch $@

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	$(BIN)/python -m compileall -q rpd
	touch $@
