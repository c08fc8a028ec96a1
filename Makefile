PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LINT := .venv/lint
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint

demo: $(VENV)/.installed
	$(BIN)/obp-mips demo

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest --quiet --numprocesses 2 --dist loadfile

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
	@touch $@

# The linters live apart: OBP pins mypy-extensions to a release that current mypy refuses.
$(LINT)/.installed:
	$(PYTHON) -m venv $(LINT)
	$(LINT)/bin/python -m pip install --quiet ruff==0.17.8 mypy import-linter
	@touch $@
