# For an environment of your own: conda env create -f environment.yml, activate it, pip install .
# `make` installs the exact builds of conda-linux-64.lock, which `make lock` solves from this list.
name: hho-dolfinx
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py>=3.23
  - slepc4py
  - mpich
  - libblas=*=*openblas  # left alone, the solver may pick a slower one
  - c-compiler  # kernels are built at run time
  - cffi
  - h5py
  - numpy>=2
  - scipy
  - threadpoolctl
  - tqdm
  - pip
  - setuptools>=77
  # Meshes, pictures and notebooks. Adding these later can downgrade DOLFINx.
  - python-gmsh
  - matplotlib-base
  - pyvista
  - vtk>=9.4
  - ipykernel
  - nbclient
  - sqlite>=3.40  # VTK needs some version, and an old one overwrites the library that Python uses
  # Tests
  - mypy
  - pytest>=9
  - pytest-timeout
  - pytest-xdist
  - ruff
