# Every target sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python
EXAMPLE := sed -n '/^```python/,/^```$$/{/^```/!p}' README.md

.PHONY: demo test test-optimised test-accelerator test-oldest lint notebooks bench bench-all clean

demo: $(VENV)/.core
	$(RUN) -m clqr_jax

test: $(VENV)/.test
	$(RUN) -m pytest -n 2 --dist loadfile

# The program that users get: `make test` turns XLA's optimiser off.
test-optimised: $(VENV)/.test
	CLQR_TEST_OPTIMISED=1 $(RUN) -m pytest -n 2 -m core

# The program that a GPU gets, run on the CPU.
test-accelerator: $(VENV)/.test
	$(RUN) -m pytest -n 2 --as-accelerator -m core

# The lowest version of every dependency that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install --quiet --no-compile -c .venv-oldest/pins.txt -e '.[test]'
	$(EXAMPLE) | .venv-oldest/bin/python -
	.venv-oldest/bin/python -m pytest -n 2 -m core

lint: $(VENV)/.lint $(VENV)/.bench
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports --cache-dir .cache/imports

notebooks: $(VENV)/.notebooks
	$(RUN) notebooks/run.py

bench: $(VENV)/.bench
	$(RUN) -m benchmarks paper

bench-all: $(VENV)/.bench
	$(RUN) -m benchmarks
	$(RUN) -m benchmarks.cores

clean:
	rm -rf $(VENV) .venv-oldest .cache .mypy_cache .pytest_cache .ruff_cache benchmarks/results

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.%: $(VENV)/.core
	$(RUN) -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@
