"""How much a file may ask for. A small file must not fill the memory."""

import gzip
from pathlib import Path

_MOST_BYTES = 2**34
_GZIP_RATIO = 200  # meshes shrink 3 to 30 times
_ARRAY_RATIO = 2000  # one array may be constant, but deflate cannot pass 1032
_ALWAYS_ALLOWED = 2**22
_CHUNK = 2**20


def check_count(count: int, room: int, what: str) -> None:
    """Refuse a declared count of things if the file has room for fewer."""
    if not 0 <= count <= room:
        raise ValueError(
            f"it declares {count} {what}, more than it has room for: it is cut short or damaged."
        )


def check_array(size: int, file_size: int, name: str) -> None:
    """Refuse a compressed array that declares too many bytes."""
    if size > (limit := _limit(file_size, _ARRAY_RATIO)):
        raise ValueError(
            f"its array {name} is larger than the file can hold: {size} bytes, "
            f"where the limit for a file of this size is {limit}."
        )


def unpacked(path: Path) -> bytes:
    """The content of a file, which may be gzipped."""
    with path.open("rb") as file:
        if file.read(2) != b"\x1f\x8b":
            return path.read_bytes()
    limit = _limit(path.stat().st_size, _GZIP_RATIO)
    with gzip.open(path) as stream:
        # Count first: the size in the trailer is only a claim.
        while stream.read(_CHUNK):
            if stream.tell() > limit:
                raise ValueError(
                    f"its file {path.name} unpacks to more than {limit} bytes, the limit for its "
                    "size. If it is a mesh, unpack it with gunzip first."
                )
        stream.rewind()
        return stream.read()


def _limit(file_size: int, ratio: int) -> int:
    return min(max(ratio * file_size, _ALWAYS_ALLOWED), _MOST_BYTES)
