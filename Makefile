RANKS ?= 2
PYTHON ?= python3
OPENFOAM ?=
PACKAGES := .venv/conda-meta/locked
VENV := .venv/installed
PEER := .venv-peer/installed
SITE := .venv-docs/installed

OUTER_PATH := $(subst $(CURDIR)/.venv/bin:,,$(PATH))
export PATH := $(CURDIR)/.venv/bin:$(OUTER_PATH)
export OMP_NUM_THREADS ?= 1

.PHONY: demo test lint docs benchmark turbulent tables paper install gmsh lock

demo: $(VENV)
	.venv/bin/mpirun -n $(RANKS) .venv/bin/python demos/demo_kovasznay.py

test: lint
	.venv/bin/python -m pytest -q -n 2 --dist worksteal

lint: $(VENV)
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

docs: $(SITE)
	NO_MKDOCS_2_WARNING=1 .venv-docs/bin/mkdocs build
	@echo Open site/index.html

benchmark: $(VENV) $(PEER) turbulent
	.venv/bin/python benchmarks/race.py --peer .venv-peer
	.venv/bin/python benchmarks/three_d.py --openfoam '$(OPENFOAM)'
	.venv/bin/python benchmarks/loops.py
	.venv/bin/python benchmarks/costs.py
	.venv/bin/python benchmarks/large.py
	.venv/bin/python benchmarks/any_cells.py
	.venv/bin/python benchmarks/estimates.py
	.venv/bin/python benchmarks/shapes.py
	.venv/bin/python benchmarks/small.py

turbulent: $(VENV)
	.venv/bin/python benchmarks/turbulent.py --openfoam '$(OPENFOAM)'
	.venv/bin/python benchmarks/bend.py

tables: $(VENV)
	.venv/bin/mpirun -n $(RANKS) .venv/bin/python benchmarks/tables.py

paper: $(VENV)
	.venv/bin/python benchmarks/paper.py --ranks $(RANKS)

install gmsh: $(VENV)

lock:
	$(PYTHON) scripts/lock_environment.py

# The Python that builds the environment must not be the one inside it.
$(PACKAGES): conda-linux-64.lock environment.yml
	@PATH="$(OUTER_PATH)" $(PYTHON) scripts/create_environment.py .venv
	@touch $@

$(VENV): $(PACKAGES) pyproject.toml scripts/build_hook.py scripts/_hho_dolfinx_mpi_first.py
	.venv/bin/python -m pip install --quiet --root-user-action ignore --no-index --no-deps --no-build-isolation -e .
	@touch $@

$(SITE): docs/site.lock | $(VENV)
	.venv/bin/python -m venv --clear .venv-docs
	.venv-docs/bin/pip install --quiet --disable-pip-version-check -r $<
	@touch $@

$(PEER): benchmarks/peer.lock | $(VENV)
	.venv/bin/python -m venv --clear .venv-peer
	.venv-peer/bin/pip install --quiet --disable-pip-version-check -r $<
	@touch $@
