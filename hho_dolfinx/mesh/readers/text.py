"""Text as editors and operating systems save it."""

import codecs
import re

import numpy as np
from numpy.typing import DTypeLike, NDArray


def normalised(content: bytes) -> bytes:
    """UTF-8 with no byte-order mark, with LF line ends, and with no spaces before them."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    elif content[:4].count(0) == 2:  # two ASCII characters in UTF-16
        content = content.decode("utf-16-le" if content[0] else "utf-16-be").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b" \n" in content or b"\t\n" in content:
        content = b"\n".join(line.rstrip(b" \t") for line in content.split(b"\n"))
    return (content if content.isascii() else decoded(content).encode()).rstrip(b" \t")


def normalised_xml(content: bytes) -> bytes:
    """The same, less the declaration, whose encoding no longer holds."""
    return re.sub(rb"\A\s*<\?xml[^>]*>", b"", normalised(content), count=1)


def decoded(content: bytes) -> str:
    """As UTF-8 if it is that, or else as Latin-1."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("latin-1")


def padded_name(characters: NDArray) -> str:
    """A name from a field of fixed width in a binary file."""
    return decoded(characters.tobytes().partition(b"\0")[0]).strip()


def numbers(text: str | bytes, dtype: DTypeLike = float) -> NDArray:
    """The numbers in a text that holds nothing else."""
    return np.fromstring(text.strip(), dtype=dtype, sep=" ")
