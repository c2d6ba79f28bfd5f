"""OpenFOAM in the races.

simpleFoam has Spalart and Allmaras's model on a structured grid in 2D, with SIMPLEC and upwinding
of second order. On the cubic cavity it levels off far from the reference, so icoFoam marches that.
"""

import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from entry import table_rows

INSTALL = (
    "Install it with `micromamba create -n foam -c conda-forge openfoam=2412`, and pass "
    "--openfoam 'micromamba run -n foam', or OPENFOAM='micromamba run -n foam' to make."
)

_SCHEMES = """
ddtSchemes { default steadyState; }
gradSchemes { default Gauss linear; }
divSchemes {
    default Gauss linear;
    div(phi,U) bounded Gauss linearUpwind grad(U);
    div(phi,nuTilda) bounded Gauss linearUpwind grad(nuTilda);
}
laplacianSchemes { default Gauss linear corrected; }
interpolationSchemes { default linear; }
snGradSchemes { default corrected; }
wallDist { method meshWave; }
"""
_SOLUTION = """
solvers {
    p { solver GAMG; smoother DICGaussSeidel; tolerance 1e-12; relTol 0.1; maxIter 20; }
    "U|nuTilda" { solver PBiCGStab; preconditioner DILU; tolerance 1e-14; relTol 0.1; }
}
SIMPLE { consistent yes; }
relaxationFactors { equations { ".*" RELAXATION; } }
"""
_CONTROL = """
startFrom startTime; startTime 0; stopAt endTime; endTime ITERATIONS; deltaT 1;
writeControl timeStep; writeInterval 1000000;
functions { forces {
    type forces; libs (forces); patches (wall); rho rhoInf; rhoInf 1; CofR (0 0 0); log false;
    executeControl timeStep; executeInterval 10; writeControl timeStep; writeInterval 10;
} }
"""
# For each patch: its type, and those of U, p, nuTilda and nut on it.
_PATCHES = {
    "wall": ("wall", "noSlip", "zeroGradient", "fixedValue; value uniform 0", "calculated"),
    "inlet": ("patch", "fixedValue", "zeroGradient", "fixedValue", "calculated"),
    "outlet": ("patch", "zeroGradient", "fixedValue", "inletOutlet", "calculated"),
    "far": ("patch", "freestreamVelocity", "freestreamPressure", "inletOutlet", "calculated"),
    "mirror": ("symmetryPlane",) * 5,
    "span": ("empty",) * 5,
}
_VALUES = "value", "inletValue", "freestreamValue"
_CAVITY = {
    "system/blockMeshDict": """
        vertices ((0 0 0) (1 0 0) (1 1 0) (0 1 0) (0 0 0.5) (1 0 0.5) (1 1 0.5) (0 1 0.5));
        blocks (BLOCK);
        boundary (
            lid { type wall; faces ((2 3 7 6)); }
            mirror { type symmetryPlane; faces ((4 5 6 7)); }
        );
        defaultPatch { name wall; type wall; }""",
    "system/controlDict": """
        startFrom startTime; startTime 0; stopAt endTime; endTime 60; deltaT STEP;
        writeControl runTime; writeInterval 60;""",
    "system/fvSchemes": """
        ddtSchemes { default Euler; }
        gradSchemes { default Gauss linear; }
        divSchemes { default Gauss linear; }
        laplacianSchemes { default Gauss linear orthogonal; }
        interpolationSchemes { default linear; }
        snGradSchemes { default orthogonal; }""",
    "system/fvSolution": """
        solvers {
            "p|pFinal" { solver GAMG; smoother DICGaussSeidel; tolerance 1e-10; relTol 0.1; }
            "U|UFinal" { solver PBiCGStab; preconditioner DILU; tolerance 1e-10; relTol 0.1; }
        }
        PISO { nCorrectors 2; pRefCell 0; pRefValue 0; }""",
    "constant/transportProperties": "nu 1e-3;",
    "0/U": """
        dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0);
        boundaryField {
            lid { type fixedValue; value uniform (1 0 0); }
            wall { type noSlip; }
            mirror { type symmetryPlane; }
        }""",
    "0/p": """
        dimensions [0 2 -2 0 0 0 0]; internalField uniform 0;
        boundaryField { "lid|wall" { type zeroGradient; } mirror { type symmetryPlane; } }""",
}


def is_installed(prefix: str) -> bool:
    """Whether simpleFoam starts behind a prefix, such as ``micromamba run -n foam``."""
    command = [*shlex.split(prefix), "simpleFoam", "-help"]
    found = shutil.which(command[0])
    return bool(found) and subprocess.run(command, capture_output=True).returncode == 0


def simple_foam(
    prefix: str,
    grid: np.ndarray,
    patch_of: Callable[[np.ndarray], str],
    nu: float,
    stream: np.ndarray,
    iterations: int,
    relaxation: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The processor's seconds and the force on the patch ``wall``, at every tenth iteration.

    ``patch_of`` names the patch of a boundary edge, given its two ends as columns.
    """
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder)
        _write_fields(case, _write_mesh(case, grid, patch_of), nu, stream)
        _write(case / "constant/transportProperties", f"transportModel Newtonian; nu {nu};")
        model = "simulationType RAS; RAS { RASModel SpalartAllmaras; }"
        _write(case / "constant/turbulenceProperties", model)
        _write(case / "system/fvSchemes", _SCHEMES)
        _write(case / "system/fvSolution", _SOLUTION.replace("RELAXATION", str(relaxation)))
        _write(case / "system/controlDict", _CONTROL.replace("ITERATIONS", str(iterations)))
        seconds = _run(prefix, "simpleFoam", case)
        rows = np.loadtxt(case / "postProcessing/forces/0/force.dat", ndmin=2)
    return seconds[rows[:, 0].astype(int) - 1], rows[:, 1:3]


def cubic_cavity(prefix: str, n: int, dt: float) -> tuple[float, float]:
    """The seconds and the error of ``entry_three_d.cavity``, with central differences."""
    ticks = np.linspace(0, 1, n + 1)
    ticks -= 0.68 * np.sin(2 * np.pi * ticks) / (2 * np.pi)
    widths = [f"({width} 1 1)" for width in np.diff(ticks)]
    grading = " ".join(f"({' '.join(widths[:count])})" for count in (n, n, n // 2))
    block = f"hex (0 1 2 3 4 5 6 7) ({n} {n} {n // 2}) simpleGrading ({grading})"
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder)
        for name, text in _CAVITY.items():
            kind = {"0/U": "volVectorField", "0/p": "volScalarField"}.get(name, "dictionary")
            _write(case / name, text.replace("BLOCK", block).replace("STEP", str(dt)), kind)
        _run(prefix, "blockMesh", case)
        seconds = _run(prefix, "icoFoam", case)[-1]
        vectors = re.findall(r"^\((\S+) (\S+) \S+\)$", (case / "60/U").read_text(), re.MULTILINE)
    layers, centres = np.array(vectors, float).reshape(-1, n, n, 2), (ticks[:-1] + ticks[1:]) / 2
    squares = (0.5 - centres[n // 2 - 2 : n // 2]) ** 2  # the flow is even about the mirror
    mirror = layers[-1] + (layers[-1] - layers[-2]) * squares[1] / (squares[0] - squares[1])
    with_walls = np.pad(mirror, [(1, 1), (1, 1), (0, 0)])
    with_walls[-1, 1:-1, 0] = 1
    velocity = RegularGridInterpolator([np.r_[0, centres, 1]] * 2, with_walls, "cubic")
    errors = [
        abs(velocity(np.roll([position, 0.5], axis))[0, axis] - float(row["value"]))
        for row in table_rows("cavity_3d_re1000")
        for axis, position in [("uv".index(row["component"]), float(row["coordinate"]))]
        if 0 < position < 1
    ]
    return seconds, max(errors)


def _run(prefix: str, program: str, case: Path) -> np.ndarray:
    """The processor's seconds after each of its iterations."""
    run = subprocess.run([*shlex.split(prefix), program], cwd=case, capture_output=True, text=True)
    if run.returncode:
        raise RuntimeError(f"{program} failed:\n{run.stdout[-500:]}{run.stderr[:1000]}")
    return np.array(re.findall(r"ExecutionTime = (\S+)", run.stdout), dtype=float)


def _write(path: Path, text: str, kind: str = "dictionary") -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"FoamFile {{ format ascii; class {kind}; object {path.name}; }}\n{text}\n")


def _list(entries: Iterable) -> str:
    lines = [f"({' '.join(map(str, e))})" if isinstance(e, list) else str(e) for e in entries]
    return "\n".join([str(len(lines)), "(", *lines, ")"])


def _write_mesh(case: Path, grid: np.ndarray, patch_of: Callable[[np.ndarray], str]) -> list[str]:
    """One layer of hexahedra of unit depth, from a right-handed grid. Returns its patches."""
    points, numbers = np.unique(grid.reshape(-1, 2).round(12), axis=0, return_inverse=True)
    at = numbers.reshape(grid.shape[:2])
    cells = np.stack([at[:-1, :-1], at[1:, :-1], at[1:, 1:], at[:-1, 1:]], axis=-1).reshape(-1, 4)
    edges = np.stack([cells, np.roll(cells, -1, axis=1)], axis=-1).reshape(-1, 2)
    back = len(points)

    # Edge e belongs to cell e // 4. An inner edge comes twice, first from its owner.
    keys = np.sort(edges) @ (back, 1)
    order = np.argsort(keys, kind="stable")
    twice = np.flatnonzero(np.diff(keys[order]) == 0)
    pairs = np.column_stack([order[twice], order[twice + 1]])
    pairs = pairs[np.lexsort((pairs // 4).T[::-1])]
    outer = np.setdiff1d(order, pairs)
    names = np.array([patch_of(points[edge].T) for edge in edges[outer]])
    sides = np.r_[pairs[:, 0], outer[np.argsort(names, kind="stable")]]

    faces = np.r_[np.c_[edges[sides], edges[sides, ::-1] + back], cells[:, ::-1], cells + back]
    owners = np.r_[sides // 4, np.tile(range(len(cells)), 2)]
    sizes = dict(zip(*np.unique(names, return_counts=True), strict=True), span=2 * len(cells))
    starts = len(pairs) + np.cumsum([0, *sizes.values()])
    patches = [
        f"{name} {{ type {_PATCHES[name][0]}; nFaces {size}; startFace {start}; }}"
        for (name, size), start in zip(sizes.items(), starts, strict=False)
    ]
    folder = case / "constant/polyMesh"
    layers = [[x, y, z] for z in (0, 1) for x, y in points.tolist()]
    _write(folder / "points", _list(layers), "vectorField")
    _write(folder / "faces", _list(faces.tolist()), "faceList")
    _write(folder / "owner", _list(owners), "labelList")
    _write(folder / "neighbour", _list(pairs[:, 1] // 4), "labelList")
    _write(folder / "boundary", _list(patches), "polyBoundaryMesh")
    return list(sizes)


def _write_fields(case: Path, patches: list[str], nu: float, stream: np.ndarray) -> None:
    fields = [
        ("U", "1 -1", f"({stream[0]} {stream[1]} 0)"),
        ("p", "2 -2", 0),
        ("nuTilda", "2 -1", 3 * nu),
        ("nut", "2 -1", 0),
    ]
    for column, (name, unit, value) in enumerate(fields, start=1):
        # A patch ignores the entries that it has no use for, and the later of two wins.
        free = " ".join(f"{key} uniform {value};" for key in _VALUES)
        sides = "\n".join(f"{each} {{ {free} type {_PATCHES[each][column]}; }}" for each in patches)
        text = f"dimensions [0 {unit} 0 0 0 0]; internalField uniform {value};\n"
        kind = "volVectorField" if name == "U" else "volScalarField"
        _write(case / "0" / name, f"{text}boundaryField {{\n{sides}\n}}", kind)
