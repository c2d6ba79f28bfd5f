"""One passage of a stirred tank in 2D, with four paddles and four baffles, and its torque.

The paddles lie in a zone that is solved in their own frame, and the baffles outside it. So the flow
is steady, with the rotor frozen in one place. What the paddle gives, the tank must take.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, meshed, name_boundary, say

SHAFT, PADDLE, ZONE, BAFFLE, TANK, THICKNESS = 0.1, 0.5, 0.65, 0.8, 1.0, 0.04


def write_mesh(path: Path, size: float) -> None:
    def name_of(centre: np.ndarray) -> str:
        x, y, _ = centre
        return "first" if y == 0 else "last" if x == 0 else "rotor" if x + y < 0.8 else "tank"

    def plate(start: float, end: float, angle: float) -> tuple[int, int]:
        made = 2, occ.addRectangle(start, -THICKNESS / 2, 0, end - start, THICKNESS)
        occ.rotate([made], 0, 0, 0, 0, 0, 1, np.radians(angle))
        return made

    def disk(radius: float) -> tuple[int, int]:
        return 2, occ.addDisk(0, 0, 0, radius, radius)

    with meshed(path, 2, order=3) as model:
        occ = model.occ
        quarter = occ.intersect([disk(TANK)], [(2, occ.addRectangle(0, 0, 0, 2, 2))])[0]
        fluid = occ.cut(quarter, [disk(SHAFT), plate(0, PADDLE, 45), plate(BAFFLE, 2, 45)])[0]
        zone = occ.intersect(fluid, [disk(ZONE)], removeObject=False)[0]
        zone = occ.fragment(fluid, zone)[1][-1]
        name_boundary(model, name_of)
        model.addPhysicalGroup(2, [tag for _, tag in zone], name="zone")
        model.addPhysicalGroup(
            2, [tag for dim, tag in model.getEntities(2) if (dim, tag) not in zone]
        )
        sides = [
            sorted(
                (tag for _, tag in model.getEntitiesForPhysicalName(name)),
                key=lambda tag: sum(occ.getCenterOfMass(1, tag)),
            )
            for name in ("last", "first")
        ]
        model.mesh.setPeriodic(1, *sides, [0, -1, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
        tips = np.array([PADDLE, BAFFLE]) * np.exp(1j * np.pi / 4)
        model.mesh.setSizeCallback(
            lambda _, __, x, y, *___: size * min(0.2 + 4 * abs(x + 1j * y - tips).min(), 1)
        )


if __name__ == "__main__":
    options = flags(__doc__, degree=3, size=0.06, nu=2e-3, rate=1.0)
    path = options.output / "stirred_tank.msh"
    if MPI.COMM_WORLD.rank == 0:
        write_mesh(path, options.size)
    rotor = hho.Rotation(options.rate, where="zone")
    bcs = [hho.Wall("rotor", rotor), hho.Wall("tank"), hho.Periodic("first", "last")]
    flow = hho.NavierStokes(
        hho.read_mesh(path), options.degree, options.nu, bcs=bcs, rotation=rotor
    )
    flow.solve_steady()
    torque = flow.estimate(hho.Torque("rotor"))
    say(f"The torque on a paddle is {torque.value:.7f}, with an error of {torque.error:+.7f}.")
    say(f"That on its quarter of the tank is {flow.torque_on('tank'):.7f}.")

    relative = flow.velocity - options.rate * ufl.perp(ufl.SpatialCoordinate(flow.mesh))
    with figure(options.output / "stirred_tank.png", columns=3, size=(3.7, 3.3)) as panels:
        flow.plot(flow.velocity, panels[0], "speed and streamlines", streamlines=20)
        flow.plot(relative, panels[1], "speed as the paddle sees it")
        flow.plot(flow.pressure, panels[2], "pressure", limit=0.15 * options.rate**2, edges=True)
