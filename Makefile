# Each target sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml CMakeLists.txt $(wildcard cpp/*)

.PHONY: demo test bench lint docs wheel clean

demo: $(VENV)/.built
	$(BIN)/hyvar demo

test: $(VENV)/.test
	OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal $(ARGS)

# OPENBLAS_CORETYPE and OPENBLAS_L2_SIZE would slow the NumPy baselines.
bench: $(VENV)/.bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/pytest bench --benchmark-columns=min,median,rounds $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror cpp/*

docs: $(VENV)/.test
	$(BIN)/python docs/reference.py > docs/api.md

# The wheel is built from the sdist, and auditwheel then copies the OpenMP runtime into it (Linux only).
wheel: $(VENV)/.wheel
	rm -rf dist build/unrepaired
	$(BIN)/python -m build --outdir build/unrepaired
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/auditwheel repair --wheel-dir dist build/unrepaired/*.whl
	cp build/unrepaired/*.tar.gz dist

clean:
	rm -rf $(VENV) build dist hyvar-demo

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q "pip>=25.1"

$(VENV)/.built: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install -q -e ".[plot]"
	touch $@

# These read their lists from pyproject.toml, and leave the compiled kernels as they are.
$(VENV)/.test: $(VENV)/.built
	$(BIN)/pip install -q "hyvar[test]"
	touch $@

$(VENV)/.bench $(VENV)/.lint: $(VENV)/.%: $(VENV)/.test
	$(BIN)/pip install -q --group $*
	touch $@

$(VENV)/.wheel: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --group wheel
	touch $@
