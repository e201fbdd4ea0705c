# Every target sets up a virtual environment that has its own extra of pyproject.toml, and no other.
# The default is the newest Python that is installed, since that gets the fastest JAX.
PYTHON ?= $(or $(shell .ci/pythons | tail -n 1),python3)
VENV ?= .venv
RUN = $(<D)/bin/python
EXAMPLE := sed -n '/^```python/,/^```$$/{/^```/!p}' README.md

.PHONY: demo test-quick test test-optimised test-accelerator test-devices test-oldest lint notebooks bench bench-all clean

demo: $(VENV)/core/.ready
	$(RUN) -m clqr_jax

test-quick: $(VENV)/test/.ready
	$(RUN) -m pytest -n 2 --dist loadfile -m quick

test: $(VENV)/test/.ready
	$(RUN) -m pytest -n 2 --dist loadfile

# The program that users get: `make test` turns XLA's optimiser off.
test-optimised: $(VENV)/test/.ready
	CLQR_TEST_OPTIMISED=1 $(RUN) -m pytest -n 2 -m quick

# The program that a GPU gets, run on the CPU.
test-accelerator: $(VENV)/test/.ready
	$(RUN) -m pytest -n 2 --as-accelerator -m quick

# JAX's rules for sharded types change between releases, so CI runs these on the newest too.
test-devices: $(VENV)/test/.ready
	$(RUN) -m pytest tests/solve/test_sharding.py

# The lowest version of every dependency that pyproject.toml allows.
test-oldest:
	"$(PYTHON)" -m venv .venv-oldest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install --quiet --no-compile -c .venv-oldest/pins.txt -e '.[test]'
	$(EXAMPLE) | .venv-oldest/bin/python -
	.venv-oldest/bin/python -m pytest -n 2 -m quick

lint: $(VENV)/lint/.ready
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(<D)/bin/lint-imports --cache-dir .cache/imports

notebooks: $(VENV)/notebooks/.ready
	$(RUN) notebooks/run.py

bench: $(VENV)/bench/.ready
	$(RUN) -m benchmarks paper

bench-all: $(VENV)/bench/.ready
	$(RUN) -m benchmarks
	$(RUN) -m benchmarks.cores

clean:
	rm -rf $(VENV) .venv-* .cache .mypy_cache .pytest_cache .ruff_cache benchmarks/results

$(VENV)/%/.ready: pyproject.toml
	"$(PYTHON)" -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --editable '.$(filter-out [core],[$*])'
	touch $@
