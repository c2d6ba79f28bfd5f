"""Rerun every row of the error tables of the paper and a peer. Fails if a checked row is missed."""

import argparse
import sys
from itertools import groupby
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parent.parent / "demos"))

from mpi4py import MPI

import demo_kovasznay
import demo_llms
from hho_dolfinx.scripting import published, say
from record import machine, publish, table

COMM = MPI.COMM_WORLD
NAMES = ("grad_u", "u", "p")
ROUND_OFF = 1e-11


def solve(row: dict) -> dict[str, float]:
    k, n, scheme = int(row["k"]), int(row["n"]), row["scheme"]
    if row["case"] == "kovasznay":
        return demo_kovasznay.solve(demo_kovasznay.rectangle(n, row["cell"]), k, scheme)
    return demo_llms.solve(demo_llms.llms(demo_llms.square(n), k, scheme, row["nu"]), scheme)


def tolerances(source: str, row: dict) -> tuple[float, ...] | None:
    """None for two parts of the paper that the independent implementation does not confirm."""
    if source == "independent_errors":
        return 0.02, 0.02, 0.02
    if row["case"] == "kovasznay":
        return (0.05, 0.1, 0.1) if row["cell"] == "quadrilateral" else None
    return None if (row["scheme"], row["nu"], row["n"]) == ("hdiv", 1e-4, 4) else (0.05,) * 3


def compare(source: str, largest: float) -> tuple[str, int]:
    """The table of one source, and the number of its rows that are missed."""
    lines, missed = [], 0
    rows = [row for row in published(source) if row["n"] <= largest]
    keys = ("case", "scheme", "cell", "nu", "k")
    for key, series in groupby(rows, lambda row: [row[name] for name in keys]):
        coarser = None
        for row in series:
            found = solve(row)
            pair = np.array([[errors[name] for name in NAMES] for errors in (found, row)])
            allowed, verdict = tolerances(source, row), "unchecked"
            if allowed is not None:
                is_met = (abs(pair[0] - pair[1]) <= allowed * pair[1] + ROUND_OFF).all()
                verdict, missed = "ok" if is_met else "MISSED", missed + (not is_met)
            orders = (
                "" if coarser is None else "{:.2f} ({:.2f})".format(*np.log2(coarser / pair)[:, 1])
            )
            shown = [f"{ours:.3e} ({ours / theirs:.3f})" for ours, theirs in pair.T]
            lines.append(
                [*key[:3], *(f"{x:g}" for x in (*key[3:], row["n"])), *shown, orders, verdict]
            )
            say(" ".join(lines[-1]))
            coarser = pair
    heads = [*keys, "n", *(f"{name} (over theirs)" for name in NAMES), "order of u (theirs)", ""]
    return f"## {source}\n\n{table(heads, lines)}", missed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--largest", type=int, default=np.inf, help="skip finer meshes")
    options = parser.parse_known_args()[0]
    sources = ("botti_massa_errors", "independent_errors")
    tables, missed = zip(*(compare(source, options.largest) for source in sources), strict=True)
    if COMM.rank == 0:
        publish(options.output / "tables.md", machine(), *tables, f"{sum(missed)} rows missed.")
    sys.exit(any(missed))
