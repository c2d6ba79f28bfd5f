"""What the demos share: their flags, their output and their look."""

import argparse
import csv
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem

import hho_dolfinx as hho

COMM = MPI.COMM_WORLD
SIGNED, POSITIVE = "RdBu_r", "viridis"

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
}
_HELP = {
    "scheme": "hll, hll-paper, hdiv, divfree or hdiv-upwind",
    "degree": "the polynomial degree k",
    "cells": "the number of cells along one side",
    "cell": "the cell type",
    "nu": "the viscosity",
    "dt": "the time step",
    "t_end": "the final time",
}


def flags(
    description: str | None, paper: dict | None = None, cases: dict | None = None, **defaults: Any
) -> argparse.Namespace:
    """Parse one flag for each default. PETSc's single-dash options pass through.

    ``paper`` and each of ``cases`` hold other defaults, which --paper and --case select.
    """
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter, add_help=False
    )
    parser.add_argument("--help", action="help", help="show this text")
    parser.add_argument("--output", type=Path, default=Path("results"), help="where results go")
    for name, default in defaults.items():
        flag, text = f"--{name.replace('_', '-')}", _HELP.get(name, f"see above for {name}")
        if isinstance(default, bool):
            parser.add_argument(flag, action="store_true", help=text)
        else:
            many = isinstance(default, list)
            kind, count = (type(default[0]), "+") if many else (type(default), None)
            text += " (default: %(default)s)"
            parser.add_argument(flag, type=kind, nargs=count, default=default, help=text)
    if paper is not None:
        parser.add_argument("--paper", action="store_true", help=f"the paper's size: {paper}")
        parser.add_argument("--fresh", action="store_true", help="ignore an earlier checkpoint")
        if parser.parse_known_args()[0].paper:
            parser.set_defaults(**paper)
    if cases is not None:
        listed = "\n".join(f"{name}: {changes or 'the default'}" for name, changes in cases.items())
        parser.add_argument("--case", choices=cases, default=next(iter(cases)), help=listed)
        parser.set_defaults(**cases[parser.parse_known_args()[0].case])
    arguments, others = parser.parse_known_args()
    if mistyped := [word for word in others if word.startswith("--")]:
        parser.error(f"unknown flags: {' '.join(mistyped)}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    return arguments


def say(text: str) -> None:
    """Print once."""
    if COMM.rank == 0:
        print(text, flush=True)


def reference(name: str, **wanted: Any) -> list[dict[str, Any]]:
    """The rows of a table in ``reference/`` that have some values."""

    def parsed(text: str) -> Any:
        return text if text[:1].isalpha() else float(text or "nan")

    with (Path(__file__).parent / "reference" / f"{name}.csv").open() as file:
        rows = [{key: parsed(text) for key, text in row.items()} for row in csv.DictReader(file)]
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def at(axis: int, *positions: float) -> list:
    """Locators of the sides where a coordinate has some values."""
    return [lambda x, position=position: np.isclose(x[axis], position) for position in positions]


def norm(flow: hho.NavierStokes, expression: Any) -> float:
    """The L² norm."""
    return flow.integrate(ufl.inner(expression, expression) * flow.dx) ** 0.5


def roots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Where a sampled function changes its sign."""
    x, y = x[order := np.argsort(x)], y[order]
    i = np.flatnonzero(y[:-1] * y[1:] < 0)
    return x[i] - y[i] * (x[i + 1] - x[i]) / (y[i + 1] - y[i])


@contextmanager
def meshed(path: Path, dim: int, order: int) -> Iterator[Any]:
    """A Gmsh model, which is meshed and saved when the block ends. It is for one rank."""
    import gmsh

    gmsh.initialize()
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        yield gmsh.model
        gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)])
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(order)
        if dim == 3:
            gmsh.model.mesh.optimize("HighOrder")
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def name_boundary(model: Any, name_of: Callable[[np.ndarray], str]) -> None:
    """Put each curve or surface of the boundary into the group that its centre of mass names."""
    model.occ.synchronize()
    dim, groups = model.getDimension(), defaultdict(list)
    for _, tag in model.getBoundary(model.getEntities(dim), oriented=False):
        groups[name_of(np.round(model.occ.getCenterOfMass(dim - 1, tag), 9))].append(tag)
    for name, tags in groups.items():
        model.addPhysicalGroup(dim - 1, tags, name=name)


def follow(
    flow: hho.NavierStokes, stem: Path, options: argparse.Namespace, every: int = 10
) -> np.ndarray:
    """March with checkpoints, resuming an earlier run. Returns rows of t, energy and enstrophy."""
    checkpoint, table = Path(f"{stem}.checkpoint"), Path(f"{stem}.txt")
    if COMM.bcast(checkpoint.exists() and table.exists()) and not options.fresh:
        flow.load(checkpoint)
        rows = [row for row in np.loadtxt(table, ndmin=2) if row[0] <= flow.time.value]
        say(f"Resuming from {checkpoint} at t = {flow.time.value:g}. --fresh starts again.")
    else:
        rows = [(0.0, flow.kinetic_energy(), flow.enstrophy())]
    t_end = options.t_end
    steps = flow.march(options.dt, t_end) if t_end > flow.time.value else ()
    for step, t in enumerate(steps, start=1):
        if step % every == 0 or t == t_end:
            rows.append((t, flow.kinetic_energy(), flow.enstrophy()))
        if step % (10 * every) == 0 or t == t_end:
            if COMM.rank == 0:
                np.savetxt(f"{table}.partial", rows, header="t energy enstrophy")
                Path(f"{table}.partial").replace(table)
            flow.save(checkpoint)
    return np.array(rows)


@contextmanager
def figure(path: Path | str, rows: int = 1, columns: int = 1, size: tuple = (4.2, 3.5)) -> Iterator:
    """Axes of a picture that rank 0 saves. ``size`` is that of one panel."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE):
        canvas = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        yield canvas.subplots(rows, columns)
        if COMM.rank == 0:
            canvas.savefig(path, dpi=120)
    say(f"Wrote {path}")


def _triangulated(flow: hho.NavierStokes, field: Any) -> tuple | None:
    """On rank 0: x, y, small triangles, and the values of a scalar expression."""
    from matplotlib.tri import Triangulation

    mesh = flow.mesh
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    resolution = int(np.clip(400 / mesh.topology.index_map(2).size_global ** 0.5, 2, 12))
    lattice = basix.create_lattice(
        mesh.basix_cell(), resolution, basix.LatticeType.equispaced, True
    )
    vector = ufl.as_vector([*ufl.SpatialCoordinate(mesh), field])
    # In the shared cache, a run that is killed here would leave a lock that blocks later ones.
    with tempfile.TemporaryDirectory() as cache:
        sampled = fem.Expression(vector, lattice, MPI.COMM_SELF, jit_options={"cache_dir": cache})
    parts = COMM.gather(sampled.eval(mesh, cells).reshape(-1, 3))
    if parts is None:
        return None
    x, y, values = np.vstack(parts).T
    starts = np.arange(0, len(x), len(lattice))[:, None, None]
    triangles = (starts + Triangulation(*lattice.T).triangles).reshape(-1, 3)
    return x, y, triangles, values


def draw(
    axes: Any, flow: hho.NavierStokes, field: Any, title: str, limit: float = 0, window: tuple = ()
) -> None:
    """Colour a 2D mesh by a scalar expression.

    With ``limit``, colours span ±limit. A ``window`` has the ranges of x and of y to show.
    """
    if (sampled := _triangulated(flow, field)) is None:
        return
    x, y, triangles, values = sampled
    colours = {"cmap": SIGNED, "vmin": -limit, "vmax": limit} if limit else {"cmap": POSITIVE}
    image = axes.tripcolor(x, y, triangles, values, shading="gouraud", **colours)
    x, y = window or ((x.min(), x.max()), (y.min(), y.max()))
    axes.set(title=title, aspect="equal", xlim=x, ylim=y)
    axes.figure.colorbar(
        image, cax=axes.inset_axes([1.02, 0, 0.04 * min(1, np.ptp(y) / np.ptp(x)), 1])
    )


def draw_streamlines(
    axes: Any, flow: hho.NavierStokes, levels: Sequence[float], window: tuple
) -> None:
    """The speed, under some contours of the stream function."""
    draw(axes, flow, ufl.sqrt(flow.velocity**2), "speed and streamlines", window=window)
    if (sampled := _triangulated(flow, flow.stream_function)) is not None:
        axes.tricontour(*sampled, levels, colors="w", linewidths=0.5, linestyles="solid")


def draw_plane(axes: Any, flow: hho.NavierStokes, low: tuple, high: tuple, title: str) -> None:
    """Colour a rectangle of constant z in a 3D mesh by the speed."""
    x, y = np.meshgrid(*(np.linspace(low[i], high[i], 200) for i in (0, 1)))
    velocity = flow.probe(np.column_stack([x.ravel(), y.ravel(), np.full(x.size, low[2])]))[0]
    image = axes.pcolormesh(x, y, np.linalg.norm(velocity, axis=1).reshape(x.shape), cmap=POSITIVE)
    axes.set(title=title, aspect="equal")
    axes.figure.colorbar(image, cax=axes.inset_axes([1.02, 0, 0.04, 1]))


def errors(flow: hho.NavierStokes, scheme: str, velocity: Any, pressure: Any) -> dict[str, float]:
    """The errors as the paper measures them."""
    u = flow.reconstructed_velocity if scheme.startswith("hll") else flow.velocity
    gaps = ufl.grad(u - velocity), u - velocity, flow.pressure - pressure, ufl.div(u)
    return {
        name: norm(flow, gap) for name, gap in zip(("grad_u", "u", "p", "div_u"), gaps, strict=True)
    }


def report_convergence(
    axes: Sequence, label: str, measured: dict[int, dict], published: list[dict]
) -> None:
    """Print errors and orders for each mesh beside the paper's, and plot both."""
    names, paper = ("grad_u", "u", "p"), {int(row["n"]): row for row in published}
    say(
        f"\n{label}\n    n"
        + "".join(f"{name:>11} order  {'paper':>8}" for name in names)
        + "      div_u"
    )
    sizes = list(measured)
    for coarser, n in zip([None, *sizes], sizes, strict=False):
        line = f"{n:5d}"
        for name in names:
            error, order = measured[n][name], ""
            if coarser is not None:
                order = f"{np.log(measured[coarser][name] / error) / np.log(n / coarser):.2f}"
            line += f"{error:11.2e} {order:>5}  " + (
                f"{paper[n][name]:8.2e}" if n in paper else " " * 8
            )
        say(f"{line}{measured[n]['div_u']:11.1e}")
    for panel, name, title in zip(axes, names, ("∇u", "u", "p"), strict=True):
        (curve,) = panel.loglog(sizes, [measured[n][name] for n in sizes], ".-", label=label)
        shared = [n for n in sizes if n in paper]
        marks = {"markerfacecolor": "none", "color": curve.get_color()}
        panel.loglog(shared, [paper[n][name] for n in shared], "o", **marks)
        panel.set(xlabel="cells along a side", title=f"L² error of {title} (circles: the paper)")
        panel.set_xticks(sizes, map(str, sizes))
        panel.set_xticks([], minor=True)
    axes[0].legend()
