# Each target makes the environment that it needs. Choose the interpreter with PYTHON=.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
GPU_VENV ?= .venv-gpu
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow test-install test-lowest lint docs bench gpu-check
.PHONY: worksheet hard-problems weighted-bootstrap bootstrap-coverage var-coverage
.PHONY: data-cloning garch-diffusion log-garch electricity spillover multivariate-coverage
.PHONY: neural-volatility option-pricing var-influence interval-coverage backtest-size
.PHONY: model-coverage

demo: $(VENV)/.base
	$(BIN)/jaxvol demo output

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

test-install:
	PYTHON=$(PYTHON) .ci/install

# The fast tests on the lowest version of each package that pyproject.toml admits.
test-lowest:
	mkdir -p build
	grep -oE '[a-z-]+(\[[a-z]+\])?>=[0-9.]+' pyproject.toml | grep -v -e hatchling \
		| sed -E 's/(\[.*\])?>=/==/' > build/lowest.txt
	$(MAKE) test VENV=.venv-lowest PINS="--constraint build/lowest.txt"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Every example runs again, and a warning is an error. The site is build/site/index.html.
docs: $(VENV)/.docs
	rm -rf build/site build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --jobs 2 --doctree-dir build/doctrees docs build/site

# pip has compiled the peers to bytecode, but does not do so for an editable install.
bench: $(VENV)/.bench
	$(BIN)/python -m compileall -q jaxvol
	$(BIN)/python -m experiments.benchmarks

# JAX's CUDA plugin is large and changes what JAX does at start-up, so it has its own environment.
# ARGS= takes the names of jobs and other options; ARGS=--help lists them.
gpu-check:
	@$(PYTHON) -c 'from experiments.gpu_check import plugin; plugin.require_linux()'
	$(MAKE) --no-print-directory $(GPU_VENV)/.base VENV=$(GPU_VENV)
	$(GPU_VENV)/bin/python -m experiments.gpu_check.plugin
	$(GPU_VENV)/bin/python -m experiments.gpu_check $(ARGS)

worksheet: $(VENV)/.base
	MPLBACKEND=Agg $(BIN)/python -m experiments.dax_worksheet output

hard-problems: $(VENV)/.bench
	$(BIN)/python -m experiments.hard_problems

weighted-bootstrap: $(VENV)/.base
	$(BIN)/python -m experiments.weighted_bootstrap

var-coverage: $(VENV)/.base
	$(BIN)/python -m experiments.var_coverage

bootstrap-coverage: $(VENV)/.base
	$(BIN)/python -m experiments.bootstrap_coverage

spillover: $(VENV)/.base
	MPLBACKEND=Agg $(BIN)/python -m experiments.spillover output

multivariate-coverage: $(VENV)/.base
	$(BIN)/python -m experiments.multivariate_coverage
	$(BIN)/python -m experiments.multivariate_bootstrap

model-coverage: $(VENV)/.base
	$(BIN)/python -m experiments.model_coverage

log-garch: $(VENV)/.base
	MPLBACKEND=Agg $(BIN)/python -m experiments.log_garch output

electricity: $(VENV)/.base
	MPLBACKEND=Agg $(BIN)/python -m experiments.electricity output

garch-diffusion: $(VENV)/.base
	MPLBACKEND=Agg $(BIN)/python -m experiments.garch_diffusion output

data-cloning: $(VENV)/.base
	$(BIN)/python -m experiments.data_cloning

neural-volatility option-pricing var-influence: $(VENV)/.base
	MPLBACKEND=Agg $(BIN)/python -m experiments.$(subst -,_,$@) output

backtest-size: $(VENV)/.base
	$(BIN)/python -m experiments.backtest_size

interval-coverage: $(VENV)/.base
	$(BIN)/python -m experiments.interval_coverage

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxvol needs Python 3.11 or later")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) --editable '.[$*]'
	touch $@
