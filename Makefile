# Each target sets up what it needs in .venv, from the pinned versions.
PYTHON ?= python3
CORES ?= all
CONFIG ?= config/config.yaml
MINUTES ?= 5
BIN := .venv/bin
# Through python, since a script's first line cannot hold a path with spaces.
SNAKEMAKE := $(BIN)/python -m snakemake --cores $(CORES) --configfile "$(CONFIG)"

.PHONY: figures check tutorial publish redraw report test differential gpu lint lab benchmarks

figures: .venv/ready
	$(SNAKEMAKE)

check tutorial publish redraw: .venv/ready
	$(SNAKEMAKE) -- $@

report: figures
	$(SNAKEMAKE) --report report.html

test: .venv/ready
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

# Random problems against exact answers, for MINUTES of CPU time, from SEED or a fresh one.
differential: .venv/ready
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONPATH=tests:. $(BIN)/python -m differential \
		--minutes $(MINUTES) $(if $(SEED),--seed $(SEED)) $(ARGS)

# The tests of the GPU's path, and random problems, on a real one.
gpu: .venv/ready
	$(BIN)/python -m pip install --quiet --constraint requirements.txt --editable ".[gpu]"
	$(BIN)/python -m pytest tests/test_device.py --gpu
	$(MAKE) differential ARGS="--gpu real --limit 60"

lint: .venv/ready
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

lab: .venv/ready
	$(BIN)/python -m jupyterlab notebooks

benchmarks: .venv/ready
	$(BIN)/python -m pip install --quiet --constraint requirements.txt --editable ".[peers]"
	PYTHONPATH=notebooks $(BIN)/python -m benchmarks $(ARGS)

.venv/ready: requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("Python 3.11 or later is needed: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --requirement requirements.txt
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	touch $@
