"""Water cools an aluminium plate with fins, in SI units.

The plate takes up 30 kW/m² from below. Its casing is of plastic, and is cooled by the room.
Both are solids in the mesh of the flow, and one temperature lives in all three materials.
"""

from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, create_rectangle

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, say

MM = 1e-3
LENGTH, FLOOR, CEILING, HEIGHT = 48 * MM, 2 * MM, 8 * MM, 10 * MM
START, FINS, FIN_WIDTH, FIN_TOP = 4 * MM, np.array([8, 16, 24]) * MM, 2 * MM, 6 * MM
SPEED, INLET, HEATING, ROOM = 0.005, 293.15, 3e4, 293.15  # m/s, K, W/m², K
NU, WATER_CAPACITY, WATER_CONDUCTIVITY = 1e-6, 998 * 4182, 0.6  # m²/s, J/(m³ K), W/(m K)


def box(left: float, right: float, bottom: float, top: float) -> Callable:
    """A locator of the cells or facets in a rectangle."""
    lows, highs = np.array([[left], [bottom]]) - 1e-9, np.array([[right], [top]]) + 1e-9
    return lambda x: ((x[:2] > lows) & (x[:2] < highs)).all(axis=0)


def heat_exchanger(cells: int, degree: int, solver: str) -> tuple[hho.NavierStokes, hho.Scalar]:
    """With so many cells across a fin."""
    corners, counts = [(0, 0), (LENGTH, HEIGHT)], (24 * cells, 5 * cells)
    mesh = create_rectangle(MPI.COMM_WORLD, corners, counts, CellType.quadrilateral)
    # Smaller cells towards the lines that walls may lie on
    mesh.geometry.x[:] -= 0.1 * FIN_WIDTH * np.sin(2 * np.pi * mesh.geometry.x / FIN_WIDTH)

    metal = (box(START, LENGTH, 0, FLOOR), *(box(x, x + FIN_WIDTH, 0, FIN_TOP) for x in FINS))
    casing = box(0, LENGTH, CEILING, HEIGHT), box(0, START, 0, FLOOR)
    gaps = zip([0, *FINS + FIN_WIDTH], [*FINS, LENGTH], strict=True)
    water = (box(0, LENGTH, FIN_TOP, CEILING), *(box(*gap, FLOOR, FIN_TOP) for gap in gaps))

    def profile(x: np.ndarray) -> tuple:
        return 6 * SPEED * (x[1] - FLOOR) * (CEILING - x[1]) / (CEILING - FLOOR) ** 2, 0

    bcs = [hho.Dirichlet(inlet, profile), hho.Pressure(outlet, 0, backflow=True)]
    flow = hho.NavierStokes(mesh, degree, NU, bcs=bcs, solid=[metal, casing], solver=solver)
    ends = [box(0, START, 0, FLOOR), box(0, 0, CEILING, HEIGHT), box(LENGTH, LENGTH, 0, HEIGHT)]
    heat = flow.add_scalar(
        "temperature",
        diffusivity={water: WATER_CONDUCTIVITY, metal: 237, casing: 0.2},
        capacity={water: WATER_CAPACITY, metal: 2700 * 900, casing: 1200 * 1200},
        bcs=[
            hho.Dirichlet(inlet, INLET),
            hho.Neumann(base, HEATING),
            hho.Robin(top, 10, ROOM),
            hho.Neumann(ends),
        ],
        initial=INLET,
    )
    return flow, heat


inlet, outlet = box(0, 0, FLOOR, CEILING), box(LENGTH, LENGTH, FLOOR, CEILING)
base, top = box(START, LENGTH, 0, 0), box(0, LENGTH, HEIGHT, HEIGHT)
wetted = box(START + MM, LENGTH - MM, FLOOR, FIN_TOP)


def draw(flow: hho.NavierStokes, heat: hho.Scalar, path: Path) -> None:
    x, y = np.linspace(0, LENGTH, 480), np.linspace(0, HEIGHT, 100)
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    celsius = heat.probe(points).reshape(len(y), -1) - 273.15
    u, v = flow.probe(points)[0].T.reshape(2, len(y), -1)
    wall = heat.surface(wetted)
    with figure(path, rows=2, size=(8, 2.3)) as (above, below):
        below.sharex(above)
        colours = above.pcolormesh(x / MM, y / MM, celsius, cmap="inferno", shading="gouraud")
        above.streamplot(x / MM, y / MM, u, v, (1.5, 0.7), 0.5, "white", arrowsize=0.5)
        above.set(aspect="equal", ylabel="y in mm", ylim=(0, HEIGHT / MM))
        above.figure.colorbar(
            colours, location="top", shrink=0.5, aspect=40, label="temperature in °C"
        )
        below.plot(wall.points[:, 0] / MM, -wall.flux / 1e3, ".", markersize=2)
        below.set(xlabel="x in mm", ylabel="wall heat flux in kW/m²")


if __name__ == "__main__":
    options = flags(__doc__, cells=3, degree=3, solver="auto")
    flow, heat = heat_exchanger(options.cells, options.degree, options.solver)
    flow.solve_steady()
    carried, lost = heat.flux_through([inlet, outlet]), heat.flux_through(top)
    warming, hottest = heat.bulk(outlet) - INLET, heat.surface(base).value.max() - 273.15
    say(f"The water takes {carried:.2f} W/m, and the room {lost:.2f}.")
    say(f"The water warms by {warming:.2f} K, and the base reaches {hottest:.2f} °C.")
    flow.write(options.output / "heat_exchanger.pvd")
    draw(flow, heat, options.output / "heat_exchanger.png")
