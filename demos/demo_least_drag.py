"""The body of least drag at a given volume in creeping flow, found by scipy.optimize.

Pironneau (1973) showed that it has conical ends, and Bourot (1974) that it has 0.954 of the drag
of a sphere. Each trial shape takes one solve, and one adjoint solve gives its whole gradient.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh, create_mesh
from scipy.integrate import trapezoid
from scipy.optimize import minimize

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, say

COMM, FAR = MPI.COMM_WORLD, 1e4
ANGLES = np.linspace(0, np.pi, 2001)


def shell(around: int) -> Mesh:
    """Quadratic cells between the unit sphere and a far one, which are finer at the poles."""
    angles = np.linspace(0, np.pi, 2 * around + 1)
    lines = FAR ** np.linspace(0, 1, around + 1) ** 1.5
    radii = np.interp(np.arange(2 * around + 1) / 2, range(around + 1), lines)
    z = np.outer(np.exp(1j * (angles - 0.3 * np.sin(2 * angles))), radii)
    element = basix.ufl.element("P", "quadrilateral", 2, shape=(2,))
    numbers, nodes = np.arange(z.size).reshape(z.shape), 2 * element.basix_element.points
    cells = np.column_stack(
        [numbers[i::2, j::2][:around, :around].ravel() for i, j in nodes.astype(int)]
    )
    points, own = (
        np.column_stack([z.real.ravel(), z.imag.ravel()]),
        slice(None if COMM.rank == 0 else 0),
    )
    points[numbers[-1], 1] = 0
    return create_mesh(COMM, cells[own], ufl.Mesh(element), points[own])


def on_body(x: np.ndarray) -> np.ndarray:
    return np.hypot(x[0], x[1]) < 1 + 1e-9


def modes(angles: np.ndarray, count: int) -> np.ndarray:
    """Changes of the radius. Their slope at the poles makes cones."""
    return np.cos(np.arange(1, count + 1)[:, None] * np.arccos(2 * np.sin(angles) - 1))


class Design:
    """A mesh for each set of coefficients, which moves linearly with them."""

    def __init__(self, around: int, degree: int, count: int) -> None:
        sphere, self.degree, self.count = shell(around), degree, count
        x = sphere.geometry.x
        self.sphere, self.fields = sphere, modes(np.arctan2(x[:, 1], x[:, 0]), count)[..., None] * x
        self.slopes = [
            hho.deform(sphere, on_body, 1e-3 * f).mesh.geometry.x - x for f in self.fields
        ]
        self.ratios: list[float] = []

    def __call__(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """The drag over that of a sphere of the same volume, and its gradient."""
        mesh = hho.deform(self.sphere, on_body, np.tensordot(coefficients, self.fields, 1)).mesh
        shapes = modes(ANGLES, self.count)
        radii = 1 + coefficients @ shapes
        cube = trapezoid(radii**3 * np.sin(ANGLES), ANGLES) / 2
        by_cube = trapezoid(3 * radii**2 * shapes * np.sin(ANGLES), ANGLES) / 2

        def body(x: np.ndarray) -> np.ndarray:
            return np.hypot(x[0], x[1]) < 1e-9 + 1 + coefficients @ modes(
                np.arctan2(x[1], x[0]), self.count
            )

        far = hho.Dirichlet(lambda x: np.hypot(x[0], x[1]) > 0.99 * FAR, (1, 0))
        bcs = [hho.Wall(body), far, hho.Axis(lambda x: x[1] < 1e-9)]
        self.flow = flow = hho.Stokes(
            mesh, self.degree, 1, bcs=bcs, axisymmetric=True, verbose=False, solver="direct"
        )
        flow.solve_steady()
        drag, (by_nodes,) = flow.force_on(body)[0], flow.derivative(hho.Force(body, (1, 0)), [mesh])
        owned = slice(mesh.geometry.index_map().size_local)
        by_drag = COMM.allreduce(
            1e3 * np.tensordot(np.array(self.slopes)[:, owned, :2], by_nodes[owned])
        )
        self.ratios.append(ratio := drag / (6 * np.pi * np.cbrt(cube)))
        say(f"{len(self.ratios):3d}  {ratio:.5f}")
        return ratio, ratio * (by_drag / drag - by_cube / (3 * cube))


if __name__ == "__main__":
    options = flags(__doc__, degree=3, cells=12, modes=4, iterations=15)
    design = Design(options.cells, options.degree, options.modes)
    limits = [(-0.45 / n**2, 0.45 / n**2) for n in range(1, options.modes + 1)]
    settings = {"maxiter": options.iterations, "ftol": 1e-6}
    best = minimize(
        design, np.zeros(options.modes), jac=True, method="SLSQP", bounds=limits, options=settings
    )
    say(f"The least drag is {best.fun:.4f} of the sphere's. Bourot has 0.954.")

    with figure(options.output / "least_drag.png", columns=2, size=(5.4, 2.6)) as (field, history):
        flow, window = design.flow, ((-2.5, 2.5), (0, 2))
        flow.plot(
            flow.pressure, field, "the body, and the pressure", limit=2, window=window, edges=True
        )
        history.plot(range(1, len(design.ratios) + 1), design.ratios, "o-")
        history.axhline(0.954, color="k", linewidth=0.5)
        history.set(xlabel="solves", title="drag over that of a sphere")
