"""Checkpoints of thin curved cells. Those of versions 1 and 2 hold physical polynomials."""

import pytest
import ufl

from common import norm
from layers import radius_squared, speed, spinning_up
from support import DATA, assert_close, box, cavity, mean

FILES = [
    "quadrilateral_v1",
    "triangle_v2",
    "quadrilateral_triangle_v2",
    "hexahedron_prism_v2",
    "quadrilateral_triangle_v3",
    "hexahedron_prism_v3",
]


@pytest.mark.three_ranks
@pytest.mark.parametrize("name", FILES)
def test_files_of_thin_curved_cells_open_whole(name):
    flow, dye, rotation = spinning_up(" and ".join(name.split("_")[:-1]))
    flow.load(DATA / f"thin_{name}.checkpoint")
    x = ufl.SpatialCoordinate(flow.mesh)
    u, p = ufl.as_vector(rotation(x, 0)), x[0] - mean(flow, x[0])
    gaps = [
        flow.velocity - speed(0.3) * u,
        flow.reconstructed_velocity - speed(0.3) * u,
        flow.pressure - p,
        dye.function - radius_squared(x),
    ]
    if name.endswith(("v2", "triangle_v3")):
        means, variance = flow.statistics(), 0.3**2 / 12 + 0.1**2 / 6  # by the trapezoidal rule
        assert means.duration == pytest.approx(0.3)
        gaps += [means.mean_velocity - speed(0.15) * u, means.mean_pressure - p]
        gaps.append(means.reynolds_stress / variance - ufl.outer(u, u))
    errors = [norm(flow, gap) for gap in gaps]
    assert list(flow.march(0.1, 0.4)) == [0.4]
    errors += [norm(flow, flow.velocity - speed(0.4) * u), norm(flow, flow.pressure - p)]
    assert_close(errors, 0, atol=1e-5 * norm(flow, u))


@pytest.mark.two_ranks
def test_only_files_of_thin_curved_cells_have_version_3(folder):
    (first, *_), (second, *_) = spinning_up("triangle"), spinning_up("triangle")
    first.load(DATA / "thin_triangle_v2.checkpoint")
    first.save(folder / "thin")
    second.load(folder / "thin")
    second.save(folder / "again")
    cavity(box("quadrilateral", (2, 40))).save(folder / "straight")
    thin, again, straight = ((folder / name).read_bytes() for name in ("thin", "again", "straight"))
    assert thin == again and b'"version": 3' in thin and b'"version": 1' in straight
