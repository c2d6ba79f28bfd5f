"""Text as editors and operating systems save it."""

import codecs
import json

import numpy as np
from numpy.typing import DTypeLike, NDArray

_AS_LATIN_1 = "hho_dolfinx.latin-1"


def _as_latin_1(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error(_AS_LATIN_1, _as_latin_1)


def decoded(content: bytes) -> str:
    """UTF-8 or UTF-16, with or without a byte-order mark. Other bytes count as Latin-1.

    XML goes through this too, for editors change the encoding and leave the declaration.
    """
    return content.decode(json.detect_encoding(content), _AS_LATIN_1)


def normalised(content: bytes) -> bytes:
    """UTF-8 with no byte-order mark, with LF line ends, and with no spaces before them."""
    content = decoded(content).encode()
    content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b" \n" in content or b"\t\n" in content:
        content = b"\n".join(line.rstrip(b" \t") for line in content.split(b"\n"))
    return content.rstrip(b" \t")


def padded_name(characters: NDArray) -> str:
    """A name from a field of fixed width in a binary file."""
    return decoded(characters.tobytes().partition(b"\0")[0]).strip()


def numbers(text: str | bytes, dtype: DTypeLike = float) -> NDArray:
    """The numbers in a text that holds nothing else."""
    return np.fromstring(text.strip(), dtype=dtype, sep=" ")
