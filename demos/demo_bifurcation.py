"""Blood pulses through a branching artery, in SI units, into two Windkessels.

The parent vessel is 8 mm wide and carries 5 ml/s on average, with one beat each second. The second
branch has twice the resistances of the first, so over a beat it should get a third of the flow.
Blood thins with shear, from 0.16 Pa s at rest to 0.0035 Pa s, by the Carreau-Yasuda law.
The run starts from a steady flow, and the wall shear is averaged over the last beat.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from scipy.spatial.transform import Rotation

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, meshed, name_boundary, say

DENSITY, MMHG, MM = 1060, 133.3, 1e-3
BLOOD = hho.CarreauYasuda(0.16 / DENSITY, 0.0035 / DENSITY, time=8.2, index=0.2128, a=0.64)
ENDS = {"inlet": (-16, 0, 0), "first": (16, 10, 0), "second": (16, -10, 0)}
RESISTANCE, CAPACITANCE, DISTAL_RESISTANCE = 3e8, 6e-11, 3.3e9


def write_mesh(path: Path, around: int) -> None:
    import gmsh

    def name_of(centre: np.ndarray) -> str:
        return next((name for name, end in ENDS.items() if np.allclose(centre, end)), "wall")

    with meshed(path, 3, order=2) as model:
        occ = model.occ
        tubes = [
            (3, occ.addCylinder(0, 0, 0, *end, 4 if name == "inlet" else 3))
            for name, end in ENDS.items()
        ]
        occ.fuse([(3, occ.addSphere(0, 0, 0, 4.5))], tubes)
        name_boundary(model, name_of)
        for name in ("Min", "Max"):
            gmsh.option.setNumber(f"Mesh.MeshSize{name}", 6 * np.pi / around)
        gmsh.option.setNumber("Mesh.ScalingFactor", MM)


def inflow(t: float) -> float:
    return 5e-6 * (1 + 0.6 * np.sin(2 * np.pi * t) - 0.25 * np.cos(4 * np.pi * t))


def outlet(name: str, factor: float) -> hho.Windkessel:
    return hho.Windkessel(
        name,
        factor * RESISTANCE,
        capacitance=CAPACITANCE,
        distal_resistance=factor * DISTAL_RESISTANCE,
        backflow=True,
    )


def draw_wall(
    axes: Axes, points: np.ndarray, normals: np.ndarray, values: np.ndarray, title: str
) -> None:
    """The wall's points from an oblique view, the nearer over the farther, lit from the eye."""
    view = Rotation.from_euler("zx", (35, -40), degrees=True)
    points, facing = view.apply(points), view.apply(normals)[:, 2]
    scale = ScalarMappable(Normalize(0, np.quantile(values, 0.98)))
    colours = scale.to_rgba(values)[:, :3] * (0.5 + 0.5 * abs(facing[:, None]))
    order = np.argsort(points[:, 2])
    axes.scatter(*points[order, :2].T, 28, colours[order].clip(0, 1), linewidths=0)
    axes.set(aspect="equal", title=title)
    axes.axis("off")
    axes.figure.colorbar(scale, ax=axes, shrink=0.7)


options = flags(__doc__, scheme="hll", degree=2, cells=8, dt=0.02, t_end=2.0)
path = options.output / "bifurcation.msh"
if MPI.COMM_WORLD.rank == 0:
    write_mesh(path, options.cells)
bcs = [
    hho.FlowRate("inlet", inflow, backflow=True),
    outlet("first", 1),
    outlet("second", 2),
    hho.Dirichlet("wall", 0),
]
flow = hho.NavierStokes(
    hho.read_mesh(path), options.degree, BLOOD, options.scheme, bcs, density=DENSITY
)
flow.solve_steady()


def inlet_pressure() -> float:
    entrance = flow.surface("inlet")
    return np.average(entrance.pressure, weights=entrance.weights)


monitor = flow.monitor(
    options.output / "bifurcation.csv",
    inlet=lambda: -flow.flux_through("inlet"),
    first=lambda: flow.flux_through("first"),
    second=lambda: flow.flux_through("second"),
    pressure=inlet_pressure,
)
statistics, last_beat = flow.statistics(walls="wall"), options.t_end - 1 + options.dt / 2
for t in flow.march(options.dt, options.t_end):
    if t < last_beat:
        statistics.reset()
wall, rows = statistics.walls, monitor.read()
wall.write(options.output / "bifurcation_wall.vtu")
flow.write(options.output / "bifurcation.pvd")

mean = {name: column[rows["time"] > last_beat].mean() for name, column in rows.items()}
shear, index = wall.mean_shear_magnitude, wall.oscillatory_shear_index
say(f"The second branch gets {mean['second'] / mean['inlet']:.4f} of the flow.")
say(f"The inlet has {mean['pressure'] / MMHG:.1f} mmHg on average. The outlets alone give 90.")
say(f"The mean wall shear is {np.average(shear, weights=wall.weights):.3f} Pa.")
say(f"The oscillatory shear index reaches {index.max():.2f}.")
with figure(options.output / "bifurcation.png", columns=4, size=(3.5, 3.2)) as axes:
    draw_wall(axes[0], wall.points, wall.normals, shear, "mean wall shear, Pa")
    draw_wall(axes[1], wall.points, wall.normals, index, "oscillatory shear index")
    for name in ENDS:
        axes[2].plot(rows["time"], 1e6 * rows[name], label=name)
    axes[2].set(xlabel="s", title="flow rate, ml/s")
    axes[2].legend()
    axes[3].plot(rows["time"], rows["pressure"] / MMHG)
    axes[3].set(xlabel="s", title="pressure at the inlet, mmHg")
