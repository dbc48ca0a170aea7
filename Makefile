PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest --numprocesses auto --maxprocesses 4

.PHONY: demo test test-quick test-oldest lint pictures bench bench-quick bench-large

demo: $(VENV)/.has-plot  ## 107 million cells into outputs/, and their policy gaps
	$(BIN)/gridclear sweep examples/demo.toml -o outputs/demo.zarr --overwrite
	$(BIN)/gridclear stats outputs/demo.zarr
	$(BIN)/gridclear stats outputs/demo.zarr --by alpha --sel alpha=0:1:0.2 --thresholds 1,10

test: $(VENV)/.has-test  ## every test, on compiled kernels unless a test says otherwise
	$(BIN)/gridclear compile
	$(PYTEST)

test-quick: $(VENV)/.has-test  ## all but the slow tests, in the interpreter
	GRIDCLEAR_COMPILE=never $(PYTEST) -m "not slow"

test-oldest:  ## the same tests, with every lower bound of pyproject.toml installed exactly
	$(MAKE) test VENV=$(VENV)-oldest PIN_OLDEST=1

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

pictures: $(VENV)/.has-plot  ## redraws every picture in the manual
	$(BIN)/python docs/draw_pictures.py

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(SUITES)

bench-quick: $(VENV)/.has-bench  ## checks the answers, and times nothing
	$(BIN)/python -m benchmarks --quick

bench-large: $(VENV)/.has-bench  ## needs 15 GB of disk
	$(BIN)/python -m benchmarks large

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"gridclear needs Python 3.11 or newer. Name one: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --upgrade pip

# A stamp for each extra that is installed.
$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(if $(PIN_OLDEST),grep -oE '[a-z0-9-]+>=[0-9.]+' $< | sed 's/>=/==/' >$(VENV)/oldest.txt)
	PYTHONWARNINGS=ignore $(BIN)/pip install --quiet --editable '.[$*]' \
		$(if $(PIN_OLDEST),--constraint $(VENV)/oldest.txt)
	touch $@
