"""Report every damaged file in one way."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np


@contextmanager
def damage_reported(kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a broken file into ``ValueError``."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:  # zlib, lzma, expat, HDF5 and NetCDF each have their own
        if type(error) is ValueError and str(error).startswith(("it ", "its ")):
            raise  # one of ours, which gives the cause already
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise ValueError(f"it is cut short, damaged or not {kind} ({cause}).") from error
