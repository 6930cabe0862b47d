PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
STUDIES = defaults paper small_samples draws robustness designs level_weights nested hard_cohorts skew learnt_auxiliary clusters notes assays scanning scan_gaps raking allocation after_the_fit later_risks manuscript rates centres turnbull_band incidence_band log_rank changing deaths likelihood prediction

.PHONY: demo test lint docs tutorials packages bench paper validate clean

demo: $(VENV)/.core  ## analyse the Wilms cohort, print the summary and write wilms.nc
	$(BIN)/python tutorials/demo.py

test: $(VENV)/.test  ## the tests, with the examples in docstrings, the README and the docs
	$(BIN)/python -m pytest -n auto --dist loadgroup $(PYTEST_ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev  ## the manual as a site, in build/site
	$(BIN)/sphinx-build -q -W --keep-going -c docs . build/site

tutorials: $(VENV)/.dev  ## run the notebooks, and save their outputs unless INPLACE is empty
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute --timeout=300 $(INPLACE) tutorials/*.ipynb
INPLACE ?= --inplace

packages: $(VENV)/.dev  ## check that a wheel and a git install work outside the checkout
	$(BIN)/python -m tests.installs

bench: $(VENV)/.core
	$(BIN)/python -m tests.benchmarks.run $(ARGS)

paper: $(VENV)/.core  ## every cell of the paper's Tables 1 and 2, at full size
	$(BIN)/python -m tests.validation.paper $(ARGS)

validate: $(VENV)/.dev  ## every simulation in docs/evidence/validation.md
	for study in $(STUDIES); do $(BIN)/python -m tests.validation.$$study $(ARGS) || exit; done

clean:
	rm -rf .venv* build dist wilms.nc

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	"icformula needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
