"""Gmsh, borrowed without a trace, and its help with cells that are not star-shaped."""

import ctypes
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...common.installation import remedy


@contextmanager
def _kept_signal_handlers() -> Iterator[None]:
    """Some builds of Gmsh start a PETSc of their own, which resets them unseen by Python."""
    sigaction = ctypes.CDLL(None).sigaction
    actions = {number: ctypes.create_string_buffer(512) for number in signal.valid_signals()}
    for number, action in actions.items():
        sigaction(number, None, action)
    try:
        yield
    finally:
        for number, action in actions.items():
            sigaction(number, action, None)


@contextmanager
def gmsh_model(purpose: str, options: dict[str, float]) -> Iterator[Any]:
    """Gmsh with an empty model. The user's own models and options are restored afterwards."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        advice = remedy("python-gmsh", "", "Run `pip install gmsh`, which needs libGLU.")
        raise ImportError(f"{purpose} needs Gmsh ({error}). {advice}") from error
    options = {"General.Terminal": 0, **options}
    is_ours = not gmsh.isInitialized()
    if is_ours:
        with _kept_signal_handlers():
            gmsh.initialize(readConfigFiles=False, interruptible=False)
    previous, settings = gmsh.model.getCurrent(), {k: gmsh.option.getNumber(k) for k in options}
    try:
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("hho-dolfinx")
        yield gmsh
    finally:
        if is_ours:
            with _kept_signal_handlers():
                gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(previous)
            for name, value in settings.items():
                gmsh.option.setNumber(name, value)


# As few tetrahedra as possible, of first order, whatever the user has set.
FILLING: dict[str, float] = {
    "Mesh.Algorithm3D": 1,
    "Mesh.ElementOrder": 1,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeMax": 1e22,
    "Mesh.Renumber": 0,
    "Mesh.SubdivisionAlgorithm": 0,
}


def fill(gmsh: Any, points: NDArray, triangles: NDArray) -> tuple[NDArray, NDArray]:
    """New points and tetrahedra inside a closed surface. There are none if Gmsh fails."""
    origin, size = points[0], np.ptp(points, axis=0).max()
    model = gmsh.model
    model.remove()
    model.add("hho-dolfinx")
    surface = model.addDiscreteEntity(2)
    model.mesh.addNodes(2, surface, np.arange(len(points)) + 1, ((points - origin) / size).ravel())
    model.mesh.addElementsByType(surface, 2, [], triangles.ravel() + 1)
    model.geo.addVolume([model.geo.addSurfaceLoop([surface])])
    model.geo.synchronize()
    try:
        model.mesh.generate(3)
    except Exception:  # Gmsh raises nothing more specific
        return points[:0], np.zeros((0, 4), int)
    tags, x, _ = model.mesh.getNodes()
    order = np.argsort(tags)
    tiles = np.searchsorted(tags[order], model.mesh.getElementsByType(4)[1]).reshape(-1, 4)
    return origin + size * x.reshape(-1, 3)[order][len(points) :], tiles
