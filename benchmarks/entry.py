"""The part that all contestants share. It needs only the standard library."""

import csv
import json
import math
import resource
import sys
from collections.abc import Callable
from pathlib import Path

C_D = 5.57953523384
"""The drag coefficient of DFG 2D-1."""

C_D_3D = 6.185333
"""That of DFG 3D-1Z."""
DRIFT, VORTEX_NU, VORTEX_END = (1.0, 0.5), 0.01, 1.0
"""Taylor-Green vortices of unit speed drift across the periodic unit square."""


ANSWER = "seconds and error: "


def shedding_error(drag: float, lift: float) -> float:
    """The error of DFG 2D-3, in which that of the largest lift counts a tenth."""
    return max(abs(drag / 2.950921575 - 1), abs(lift / 0.47795 - 1) / 10)


def table_rows(name: str) -> list[dict[str, str]]:
    """Those of a table of this checkout, whichever release is running."""
    path = Path(__file__).parent.parent / f"hho_dolfinx/scripting/tables/{name}.csv"
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def serve(**cases: Callable[..., tuple[float, float]]) -> None:
    """Run the case and the settings on each line of the input. A run returns (seconds, error).

    Each answer also has the peak memory of the process so far, in GiB.
    """
    for line in sys.stdin:
        case, settings = json.loads(line)
        try:
            result = cases[case](*settings)
        except (RuntimeError, ValueError) as error:  # a mesh too coarse to be solved on
            print(f"{case}{settings}: {error!s:.80}", file=sys.stderr)
            result = math.inf, math.inf
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(ANSWER + json.dumps([*result, peak]), flush=True)
