PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-long lint bench data docs papers clean

run: $(VENV)/.installed
	$(BIN)/fmoplan solve configs/c-shape.yaml

test: $(VENV)/.installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4

test-long: $(VENV)/.installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m long

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# docs/benchmarks.md has ONLY, RESUME and QUICK. pip compiles the peers' bytecode, but not that of an editable install.
bench: .venv-bench/.installed
	.venv-bench/bin/python -m compileall -q fmoplan
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(if $(QUICK),FMOPLAN_BENCH_QUICK=$(QUICK)) \
		.venv-bench/bin/python benchmarks/run_all.py $(if $(RESUME),--resume) $(ONLY)

data: .venv-bench/.installed
	.venv-bench/bin/python benchmarks/make_data.py

# Rewrites the manual's printed output and pictures. docs/contributing.md has the settings.
docs: $(VENV)/.installed-dev
	$(BIN)/python -m docs.redraw $(ONLY) $(OPTIONS)

# `make papers CORT=folder` uses that case in place of the built-in ones. docs/papers.md has the other settings.
papers: $(VENV)/.installed
	$(BIN)/python -m papers $(ONLY) $(if $(CORT),--cort "$(CORT)") $(OPTIONS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed

.venv-bench/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet --editable '.[dicom]'
	touch $@

clean:
	rm -rf .venv .venv-bench .mypy_cache .pytest_cache .ruff_cache .import_linter_cache .hypothesis
