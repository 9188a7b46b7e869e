PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
CORES ?= $(shell $(PYTHON) -c "import os; print(min(os.cpu_count(), 5))")
# The workers fill the cores, so more threads in each would only spin against each other.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --dist worksteal

# Without bytecode files, each of the tests' processes would compile the sources anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-fast lint bench clean

demo: $(VENV)/runtime.done
	$(BIN)/edgehsi demo

# One worker more than there are cores, because many of the slow tests wait for a simulator.
test: $(VENV)/dev.done
	$(BIN)/edgehsi warm
	$(PYTEST) --numprocesses $$(($(CORES) + 1)) $(ARGS)

test-fast: $(VENV)/dev.done
	$(PYTEST) --numprocesses $(CORES) -m "not slow" $(ARGS)

lint: $(VENV)/dev.done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/lint-imports

bench: $(VENV)/dev.done
	$(BIN)/python -m benchmarks.engine

clean:
	rm -rf $(VENV) dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/runtime.done: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/dev.done: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[dev]"
	.ci/fetch-tlsimu $(VENV)
	touch $@ $(VENV)/runtime.done
