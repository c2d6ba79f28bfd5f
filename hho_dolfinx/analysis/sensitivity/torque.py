"""The torque as an objective: the transpose of how ``postprocess/surface.py`` finds tractions.

The torque about an axis is the work of the traction in a rotation ρ. On each side, the mean of ρ
meets the side's force. The rest meets the viscous flux, p_F n and ν∇uᵀn, point by point.
"""

import numpy as np
from numpy.typing import NDArray

from ...assembly.regions import Region
from ...common.ragged import multiply
from ...physics.curvature import surface_gradient
from ...postprocess.fluxes import Fluxes, Section
from ...simulation.reference_scales import Slope
from ...spaces.hybrid import View
from .objectives import Objective, Tested, add_on_facets, force


def torque(fluxes: Fluxes, section: Section, centre: NDArray, axis: NDArray) -> Objective:
    """That about an axis through a centre, which both have three components. Collective."""
    equations = fluxes.state.equations
    discrete, velocity, dim = equations.discrete, equations.velocity, equations.discrete.tiles.dim
    size = discrete.tiles.components
    if discrete.tiles.revolution and size == 2:  # the force acts along the axis
        return force(fluxes, section, np.array([centre[1] * axis[2], 0]))
    region = Region(discrete.shapes, section.mask, discrete.facet_degree + 2)
    arms = np.pad(region.x, ((0, 3 - dim), (0, 0), (0, 0))).T - centre
    rotation, weights = np.cross(axis, arms).T[:size], region.weights
    cells, sides = region.wholes
    means = np.zeros((len(section.cells), discrete.cells.num_sides, size))
    means[np.searchsorted(section.cells, cells), sides] = (
        region.summed((rotation * weights).sum(axis=2).T)
        / region.summed(weights.sum(axis=1))[:, None]
    )
    means[..., dim:] = 0  # swirl has no force
    objective = force(fluxes, section, means)
    rest = rotation - means[np.searchsorted(section.cells, region.cells), region.sides].T[..., None]
    rest *= equations.parameters.density

    tests = np.zeros(equations.dofmap.of_cell.shape)
    tests[cells[:, None, None], velocity.side_dofs[sides]] = -region.project(
        velocity.space, View.FACET, rest.swapaxes(0, 1)
    )
    objective.tested[0].tests[:] += tests
    objective.tested.append(Tested(fluxes.push(), tests))
    pushes = (rest * region.normals).sum(axis=0, keepdims=True) * weights
    add_on_facets(objective.by_state, equations.pressure, region, pushes)
    _add_transposed_stress(objective, fluxes, region, rest * weights)
    return objective


def _add_transposed_stress(
    objective: Objective, fluxes: Fluxes, region: Region, factors: NDArray
) -> None:
    """Add −ν Σ factors·∇uᵀn, which has only derivatives along the surface."""
    equations, n = fluxes.state.equations, region.normals
    velocity, nu = equations.velocity, float(equations.parameters.nu.value)
    slopes, across = np.zeros(factors.shape), (factors * n).sum(axis=0)
    if region.shapes.tiles.revolution:
        slopes = factors * n[1] / region.x[1]
    else:
        for point, unit in enumerate(np.eye(region.num_points)):
            (along,) = surface_gradient(region, np.broadcast_to(unit, (1, *across.shape)))
            slopes[..., point] = (along * across - n * (along * factors).sum(axis=0)).sum(axis=2)

    own = fluxes.state.local()[region.cells[:, None, None], velocity.side_dofs[region.sides]]
    table = velocity.space.table(View.FACET, region.rule.points)
    values, is_free = multiply(table, region.rows, own).swapaxes(0, 1), np.ones(len(region), bool)
    for each in equations.imposed:
        if each.velocity is not None:
            part = Region(region.shapes, region.mask & each.sides, region.degree)
            is_given = each.sides[region.tiles, region.facets]
            values[:, is_given], is_free[is_given] = each.velocity.evaluate(part), False
            objective.by_values.append(Slope(each.velocity, part, nu * slopes[:, is_given]))
    add_on_facets(objective.by_state, velocity, region, nu * slopes * is_free[:, None])
    objective.by_nu += np.vdot(slopes, values)
