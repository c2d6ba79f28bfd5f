"""The columns of CSV files."""

import csv
import io
from collections.abc import Iterable

_FORMULA = tuple("=+-@")
"""A spreadsheet takes a cell that starts with one of these for a formula."""


def column_names(name: str, size: int | None) -> list[str]:
    """Those of a number, or of a vector with so many components."""
    if size is None:
        return [name]
    return [f"{name}_{part}" for part in ("xyz"[:size] if size in (2, 3) else range(size))]


def header(names: Iterable[str]) -> str:
    """A first line, whose names stay text in a spreadsheet. They must be distinct."""
    cells = [" ".join(name.splitlines()) for name in names]
    cells = ["'" * cell.lstrip().startswith(_FORMULA) + cell for cell in cells]
    if repeated := [cell for cell in cells if cells.count(cell) > 1]:
        raise ValueError(f"Two columns would be called {repeated[0]!r}. Choose another name.")
    csv.writer(line := io.StringIO(), lineterminator="").writerow(cells)
    return line.getvalue()
