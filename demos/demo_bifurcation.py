"""Blood pulses through a branching artery, in SI units, into two Windkessels.

The parent vessel is 8 mm wide and carries 5 ml/s on average, with one beat each second. The second
branch has twice the resistances of the first, so over a beat it should get a third of the flow.
The solver's pressures are over the density: resistances are divided by it, and capacitances
multiplied. The run starts from a steady flow, and the wall shear is drawn at the last peak.
"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from scipy.spatial.transform import Rotation

import hho_dolfinx as hho
from common import COMM, POSITIVE, figure, flags, meshed, name_boundary, say

DENSITY, NU, MMHG, MM = 1060, 3.3e-6, 133.3, 1e-3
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
        factor * RESISTANCE / DENSITY,
        capacitance=CAPACITANCE * DENSITY,
        distal_resistance=factor * DISTAL_RESISTANCE / DENSITY,
        backflow=True,
    )


def draw_wall(axes: Axes, points: np.ndarray, normals: np.ndarray, values: np.ndarray) -> None:
    """The wall's points from an oblique view, the nearer over the farther, lit from the eye."""
    view = Rotation.from_euler("zx", (35, -40), degrees=True)
    points, facing = view.apply(points), view.apply(normals)[:, 2]
    scale = ScalarMappable(Normalize(0, np.quantile(values, 0.98)), POSITIVE)
    colours = scale.to_rgba(values)[:, :3] * (0.5 + 0.5 * abs(facing[:, None]))
    order = np.argsort(points[:, 2])
    axes.scatter(*points[order, :2].T, 28, colours[order].clip(0, 1), linewidths=0)
    axes.set(aspect="equal", title="wall shear at the peak, Pa")
    axes.axis("off")
    axes.figure.colorbar(scale, ax=axes, shrink=0.7)


options = flags(__doc__, scheme="hll", degree=2, cells=8, dt=0.02, t_end=2.0)
path = options.output / "bifurcation.msh"
if COMM.rank == 0:
    write_mesh(path, options.cells)
bcs = [
    hho.FlowRate("inlet", inflow, backflow=True),
    outlet("first", 1),
    outlet("second", 2),
    hho.Dirichlet("wall", 0),
]
flow = hho.NavierStokes(hho.read_mesh(path), options.degree, NU, options.scheme, bcs)

flow.solve_steady()
rows, peak = [], 0.0
for t in flow.march(options.dt, options.t_end):
    entrance = flow.surface("inlet")
    pressure = DENSITY * np.average(entrance.pressure, weights=entrance.weights)
    rows.append((t, inflow(t), flow.flux_through("first"), flow.flux_through("second"), pressure))
    if t > options.t_end - 1 and inflow(t) > peak:
        peak, wall = inflow(t), flow.surface("wall")
wall.write(options.output / "bifurcation_wall.vtu")

t, *fluxes, pressure = np.array(rows).T
last, shear = t > options.t_end - 1, DENSITY * np.linalg.norm(wall.shear, axis=1)
say(f"The second branch gets {fluxes[2][last].sum() / fluxes[0][last].sum():.4f} of the flow.")
say(f"The inlet has {pressure[last].mean() / MMHG:.1f} mmHg on average. The outlets alone give 90.")
say(f"The mean wall shear at the peak is {np.average(shear, weights=wall.weights):.3f} Pa.")
with figure(options.output / "bifurcation.png", columns=3) as (picture, flows, pressures):
    draw_wall(picture, wall.points, wall.normals, shear)
    for name, flux in zip(ENDS, fluxes, strict=True):
        flows.plot(t, 1e6 * flux, label=name)
    flows.set(xlabel="s", title="flow rate, ml/s")
    flows.legend()
    pressures.plot(t, pressure / MMHG)
    pressures.set(xlabel="s", title="pressure at the inlet, mmHg")
