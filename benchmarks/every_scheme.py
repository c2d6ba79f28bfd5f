"""The sphere, a coarse start and the cost of Windkessels, with each scheme and solver."""

import argparse
from itertools import product
from pathlib import Path

from costs import workload
from record import machine, publish, table

SCHEMES = "hll", "hll-paper", "hdiv-upwind", "hdiv", "divfree"
HEADS = [
    "scheme",
    "solver",
    "ranks",
    "c_D",
    "wake",
    "iterations, cold / warm",
    "Windkessels / none",
]


def row(ranks: int, scheme: str, solver: str) -> list:
    """Without upwinding, the cells must be small beside ν/U."""
    is_delicate = scheme in ("hdiv", "divfree")

    def run(name: str, *settings: float) -> dict[str, float]:
        return workload(name, scheme, solver, *settings, ranks=ranks)

    sphere = run("sphere_in_a_stream", *((24, 2) if is_delicate else (16, 4)))
    start = run("coarse_start", *((96, 1) if is_delicate else (16, 3)))
    steps = run("outlets", 0.05 if is_delicate else 0.01)
    figures = f"{sphere['drag']:.4f}", f"{sphere['wake']:.4f}", f"{start['cold']} / {start['warm']}"
    return [scheme, solver, ranks, *figures, f"{steps['windkessels'] / steps['without']:.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 3])
    options = parser.parse_args()
    rows = [row(*case) for case in product(options.ranks, SCHEMES, ("direct", "iterative"))]
    publish(options.output / "every_scheme.md", machine(), table(HEADS, rows))
