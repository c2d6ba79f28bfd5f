"""Tables of benchmark flows. Their sources are in tables/README.md."""

import csv
from pathlib import Path
from typing import Any

_FOLDER = Path(__file__).parent / "tables"


def published(name: str, **wanted: Any) -> list[dict[str, Any]]:
    """The rows of a table that have some values in some columns."""
    if name not in (names := sorted(path.stem for path in _FOLDER.glob("*.csv"))):
        raise ValueError(f"There is no table {name!r}. The tables are {', '.join(names)}.")
    with (_FOLDER / f"{name}.csv").open(encoding="utf-8") as file:
        rows = [{key: _parsed(text) for key, text in row.items()} for row in csv.DictReader(file)]
    if unknown := sorted(wanted.keys() - rows[0].keys()):
        raise ValueError(f"{name} has no column {unknown[0]!r}, but {', '.join(rows[0])}.")
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def _parsed(text: str) -> str | float:
    return text if text[:1].isalpha() else float(text or "nan")
