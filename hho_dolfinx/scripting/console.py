"""A script's command line, and its printing."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI


def say(*parts: object) -> None:
    """Print on rank 0 alone."""
    if MPI.COMM_WORLD.rank == 0:
        print(*parts, flush=True)


def flags(
    description: str | None, presets: Mapping[str, dict] | None = None, **defaults: Any
) -> argparse.Namespace:
    """Parse a flag for each keyword, such as ``--t-end``. PETSc's single-dash options pass through.

    ``--output`` is always there, and names a folder that is created.

    Args:
        description: The text of ``--help``.
        presets: Other defaults, which hold if the switch or the choice of that name is given.
        **defaults: ``False`` makes a switch, a list takes several values, and a tuple has the
            choices, of which the first is the default.
    """
    listed = "\n".join(f"{name} sets {changes}" for name, changes in (presets or {}).items())
    # PETSc's -hho_… options would be taken for -h.
    parser = argparse.ArgumentParser(
        description=description,
        epilog=listed,
        formatter_class=argparse.RawTextHelpFormatter,
        add_help=False,
    )
    parser.add_argument("--help", action="help", help="show this text")
    for name, default in ({"output": Path("results")} | defaults).items():
        parser.add_argument(f"--{name.replace('_', '-')}", **_argument(default))
    given = vars(parser.parse_known_args()[0])
    for name, changes in (presets or {}).items():
        if given.get(name) is True or name in given.values():
            parser.set_defaults(**changes)
    arguments, others = parser.parse_known_args()
    if mistyped := [word for word in others if word.startswith("--")]:
        parser.error(f"unknown flags: {' '.join(mistyped)}")
    Path(arguments.output).mkdir(parents=True, exist_ok=True)
    return arguments


def _argument(default: Any) -> dict[str, Any]:
    if isinstance(default, bool):
        return {
            "action": argparse.BooleanOptionalAction if default else "store_true",
            "default": default,
        }
    settings = {"type": type(default), "default": default, "help": "default: %(default)s"}
    if isinstance(default, tuple):
        return settings | {"type": type(default[0]), "default": default[0], "choices": default}
    return settings | (
        {"type": type(default[0]), "nargs": "+"} if isinstance(default, list) else {}
    )
