"""Report every damaged file in one way."""

import lzma
import traceback
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ExpatError

import numpy as np

_OF_CONTENT = (ValueError, LookupError, OverflowError, MemoryError)  # a bad number, key or size
_OF_SYNTAX = (OSError, EOFError, ParseError, ExpatError, zlib.error, lzma.LZMAError)
_PARSERS = ("h5py.", "scipy.io.")  # these raise errors of any type


@contextmanager
def damage_reported(kind: str) -> Iterator[None]:
    """Turn what a broken file raises into ``ValueError``, and let a reader's own faults pass."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        if type(error) is ValueError and str(error).startswith(("it ", "its ")):
            raise  # one of ours, which gives the cause already
        if not (isinstance(error, _OF_CONTENT + _OF_SYNTAX) or _is_from_a_parser(error)):
            raise
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise ValueError(f"it is cut short, damaged or not {kind} ({cause}).") from error


def _is_from_a_parser(error: Exception) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals.get("__name__", "").startswith(_PARSERS) for frame, _ in frames)
