PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LINT := .venv/lint
LIGHT := .venv/light
OLDEST := .venv/oldest
PYTEST := -m pytest --quiet --numprocesses 2 --dist loadfile
# Two test processes fill two cores, so they start no threads; the other suites do. And glibc
# keeps the memory that a test frees, which the next would otherwise fault in again.
QUICK := OMP_NUM_THREADS=1 MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test test-slow test-light test-oldest lint

demo: $(VENV)/.installed
	rm -rf $(VENV)/demo
	$(BIN)/obp-mips demo $(VENV)/demo
	$(BIN)/obp-mips demo --obp

test: $(VENV)/.installed-test
	$(QUICK) $(BIN)/python $(PYTEST) -m "not slow"

test-slow: $(VENV)/.installed-test
	$(BIN)/python $(PYTEST) -m slow

test-light: $(LIGHT)/.installed
	$(LIGHT)/bin/python $(PYTEST) tests/read tests/prepare tests/cli tests/report/test_output.py tests/test_light.py

test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/python $(PYTEST) -m "not slow" tests/read tests/prepare

lint: $(VENV)/.installed-test $(LINT)/.installed
	$(LINT)/bin/ruff check .
	$(LINT)/bin/ruff format --check .
	$(LINT)/bin/mypy --python-executable $(BIN)/python
	PYTHONPATH=. $(LINT)/bin/lint-imports

$(VENV)/.installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) --editable .
	@# Prints nothing if OBP is sound, and otherwise the pip arguments that install a sound one.
	@remedy=$$($(BIN)/python -m obp_mips.host) && { [ -z "$$remedy" ] || $(PIP) $$remedy; }
	@touch $@

$(VENV)/.installed-test: $(VENV)/.installed
	$(PIP) --editable ".[test]"
	@# An editable install has no bytecode, and the tests start many processes.
	$(BIN)/python -m compileall -q obp_mips
	@touch $@

$(LIGHT)/.installed: requirements-light.txt
	$(PYTHON) -m venv $(LIGHT)
	$(LIGHT)/bin/python -m pip install --quiet -r requirements-light.txt
	$(LIGHT)/bin/python -m pip install --quiet "dask[dataframe,distributed]" hypothesis polars pytest-xdist
	$(LIGHT)/bin/python -m pip install --quiet --no-deps --editable .
	@touch $@

# Each library at the lowest minor version that we allow. Some have no wheels after Python 3.10.
$(OLDEST)/.installed: requirements-light.txt
	$(PYTHON) -m venv $(OLDEST)
	sed -E 's/>=([0-9.]+)/==\1.*/' requirements-light.txt > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install --quiet -r $(OLDEST)/pins.txt \
		"dask[dataframe,distributed]<2024.3" hypothesis polars pytest-xdist
	$(OLDEST)/bin/python -m pip install --quiet --no-deps --editable .
	@touch $@

# The linters live apart: OBP pins mypy-extensions to a release that current mypy refuses.
$(LINT)/.installed:
	$(PYTHON) -m venv $(LINT)
	$(LINT)/bin/python -m pip install --quiet ruff==0.17.8 mypy import-linter
	@touch $@
