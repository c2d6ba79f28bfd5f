"""Integrals that the equations conserve, and data that leave them no steady state."""

import numpy as np
from numpy.typing import NDArray

from ..common.collective import anywhere
from ..common.errors import ConvergenceError
from ..la.null_space import ConservedIntegral
from ..physics.equations import Equations
from ..solvers.protocols import System

_EXACT = 1e-13
"""A sum of residuals that cancels so well does so by construction."""

_QUADRATURE = 1e-8
"""Sources and sinks that cancel so well are taken to balance."""


def conserved_integrals(system: System, rate: float) -> list[ConservedIntegral]:
    """Those that every state conserves. ``rate`` is typical of a cell. Collective."""
    dofmap = system.dofmap
    x, change = _disturbances(system)
    response = system.residual(x, rate * change) - system.residual(0 * x, 0 * x)
    masses = {
        field: system.product(0 * x, 0 * x, 1, dofmap.means(field) * 1.0, of_state=0)
        for field in dofmap.fields
        if field.enters_solids
    }
    integrals = [
        ConservedIntegral(dofmap, field, component, masses.get(field))
        for field in dofmap.fields
        for component in range(len(field.dofs) * field.evolves)
    ]
    return [each for each in integrals if each.imbalance(response, rate * change) < _EXACT]


def balanced_integrals(system: System, equations: Equations) -> list[ConservedIntegral]:
    """Those with no way out, or ``ConvergenceError`` if the data feed one. Collective."""
    rest = np.zeros(system.dofmap.num_owned)
    sources = system.residual(rest, rest)
    integrals = [*system.conserved, *_trapped_scalars(system, equations, sources)]
    for integral in integrals:
        if integral.imbalance(sources, rest) > _QUADRATURE:
            raise ConvergenceError(
                f"No steady state exists: the integral of the {integral.field.name} changes by "
                f"{-integral.net(sources):.4g} in unit time whatever the state, for its sources "
                "and boundary fluxes do not balance. Balance them, prescribe its value on a part "
                "of the boundary, or follow the flow in time with march."
            )
    return integrals


def _trapped_scalars(
    system: System, equations: Equations, sources: NDArray
) -> list[ConservedIntegral]:
    """Those that only flow across the boundary could change, where there is none."""
    dofmap, found = system.dofmap, []
    if len(dofmap.fields) == 2 or _is_permeable(equations):
        return []
    x = _disturbances(system)[0]
    for field in dofmap.fields[2:]:
        integral = ConservedIntegral(dofmap, field, 0)
        # In neither state is anything advected across the boundary.
        states = x * dofmap.indicator(field.dofs), x * ~dofmap.indicator(field.side_dofs)
        responses = (system.residual(state, 0 * x) - sources for state in states)
        if all(integral.imbalance(response, 0 * x) < _QUADRATURE for response in responses):
            found.append(integral)
    return found


def _is_permeable(equations: Equations) -> bool:
    crossed = [each.is_open for each in equations.imposed]
    for each in equations.imposed:
        if (velocity := each.velocities()) is not None:
            normal = (velocity * each.region.normals).sum(axis=0)
            normal -= equations.frames.sweeps(each.region) if equations.frames else 0
            crossed.append((abs(normal) > _QUADRATURE * abs(velocity).sum(axis=0)).any())
    return anywhere(equations.dofmap.comm, crossed)


def _disturbances(system: System) -> NDArray:
    """Two random states of the flow's speed."""
    dofmap = system.dofmap
    speed = system.typical_sizes(np.zeros(dofmap.num_owned))[0]
    sizes = np.append([speed, speed**2], np.ones(len(dofmap.fields) - 2))
    return dofmap.by_field(sizes) * np.random.default_rng(0).standard_normal((2, dofmap.num_owned))
