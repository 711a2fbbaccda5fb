# Each target installs what it needs into a local environment. `make help` lists them.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := build/lowest
DEMO := build/demo
TRUTH := sample_data/tec_truth.nc
GAPPY := sample_data/tec_gappy.nc
export PATH := $(abspath $(BIN)):$(PATH)
export DATA OLD

# The stamp of an environment that has these extras of pyproject.toml.
with = $(foreach extra,$(1),$(VENV)/.has-$(extra))

.PHONY: help demo test test-lowest lint docs download figures bench man sample-data reproduce reproduce-quick clean
.DELETE_ON_ERROR:

help: ## list the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1|/p' Makefile | awk -F'|' '{printf "make %-16s %s\n", $$1, $$2}'

demo: $(call with,plot) ## fill the sample day, score it and draw it
	@mkdir -p $(DEMO)
	$(BIN)/tecfill complete $(GAPPY) -o $(DEMO)/filled.nc --report $(DEMO)/filled.json
	$(BIN)/tecfill evaluate $(DEMO)/filled.nc --truth $(TRUTH) --masked $(GAPPY)
	$(BIN)/tecfill plot $(DEMO)/filled.nc --truth $(TRUTH) -o $(DEMO)/filled.png
	@echo "Before, after and truth are drawn in $(DEMO)/filled.png"

test: $(call with,test) ## run the tests
	$(BIN)/python -m pytest

test-lowest: $(LOWEST)/.ready ## test at the lower bounds of the dependencies [TESTS="path ..."]
	$(LOWEST)/bin/tecfill complete $(GAPPY) -o $(LOWEST)/filled.nc --report $(LOWEST)/filled.json
	$(LOWEST)/bin/python -m pytest $(TESTS)

lint: $(call with,test lint) ## check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(call with,docs) ## build the manual as a site in build/site, strictly
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

download: $(call with,bench) ## fetch the public data and verify it DATA=folder
	$(BIN)/python -m benchmarks.download --data "$${DATA:?name the folder with DATA=folder}"

figures: $(call with,bench) ## measure the published errors [DATA=folder] [CASES="name ..."] [JOBS=n]
	$(BIN)/python -m benchmarks.figures $${DATA:+--data "$$DATA"} $(JOBS:%=--jobs %) $(CASES)

bench: $(call with,bench) ## measure speed and memory [DATA=folder] [BENCH="name ..."] [OLD=command] [RUNS=n]
	$(BIN)/python -m benchmarks $${DATA:+--data "$$DATA"} $${OLD:+--old "$$OLD"} $(RUNS:%=--runs %) $(BENCH)

man: $(call with,plot) ## regenerate the man pages and the command reference
	$(BIN)/python docs/generate_commands.py

sample-data: $(call with,plot) ## rebuild sample_data/ from its source on PyPI
	$(BIN)/python sample_data/rebuild.py

reproduce: $(call with,plot) ## run the papers' experiments into docs/results.md [DATA=folder]
	$(MAKE) -f reproduce/Makefile

reproduce-quick: $(call with,plot) ## run a quick subset of them on sample_data/
	$(MAKE) -f reproduce/Makefile quick

clean: ## remove build/ and the caches, but not the environment
	rm -rf build dist .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache
	find benchmarks reproduce tecfill tests -name __pycache__ -prune -exec rm -rf {} +

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(LOWEST)/.ready: pyproject.toml .ci/lower_bounds.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/lower_bounds.py > $(LOWEST)/bounds.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
		--constraint $(LOWEST)/bounds.txt --editable ".[test]"
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
