# Every target sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python

.PHONY: demo test lint notebooks bench bench-all clean

demo: $(VENV)/.core
	$(RUN) -m clqr_jax

test: $(VENV)/.test
	$(RUN) -m pytest -n 2 --dist loadfile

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

clean:
	rm -rf $(VENV) .cache .mypy_cache .pytest_cache .ruff_cache benchmarks/results

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.%: $(VENV)/.core
	$(RUN) -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@
