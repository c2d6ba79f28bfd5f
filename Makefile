RANKS ?= 2
VENV := .venv/installed
PEER := .venv-peer/installed

export PATH := $(CURDIR)/.venv/bin:$(PATH)
export OMP_NUM_THREADS ?= 1

.PHONY: demo test lint benchmark tables paper install gmsh

demo: $(VENV)
	.venv/bin/mpirun -n $(RANKS) .venv/bin/python demos/demo_kovasznay.py

test: lint gmsh
	.venv/bin/python -m pytest -q -n 2 --dist worksteal

lint: $(VENV)
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

benchmark: gmsh $(PEER)
	.venv/bin/python benchmarks/race.py --peer .venv-peer
	.venv/bin/python benchmarks/costs.py
	.venv/bin/python benchmarks/large.py
	.venv/bin/python benchmarks/any_cells.py
	.venv/bin/python benchmarks/small.py

tables: $(VENV)
	.venv/bin/mpirun -n $(RANKS) .venv/bin/python benchmarks/tables.py

paper: $(VENV)
	.venv/bin/python benchmarks/paper.py --ranks $(RANKS)

install: $(VENV)

gmsh: $(VENV)
	@scripts/gmsh-libraries .venv/bin/python

$(VENV): requirements.lock pyproject.toml $(wildcard scripts/*.py)
	@scripts/create-venv .venv requirements.lock
	.venv/bin/pip install --quiet --disable-pip-version-check --no-deps --no-build-isolation -e .
	@touch $@

$(PEER): benchmarks/peer.lock
	@scripts/create-venv .venv-peer $<
	@touch $@
