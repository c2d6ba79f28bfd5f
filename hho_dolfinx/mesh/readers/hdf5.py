"""Read HDF5 files, on which MED, XDMF and newer Exodus files are built."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

_BEST_COMPRESSION = 10_000  # deflate cannot pass 1032


def open_hdf5(path: Path) -> Any:
    """The file, for a ``with`` statement."""
    import h5py  # slow to import, and most formats do not need it

    return h5py.File(path, "r", locking=False)


def values_of(dataset: Any) -> NDArray:
    """Its values. A damaged size must not fill the memory."""
    if not hasattr(dataset, "nbytes"):
        raise ValueError(f"its entry {dataset.name} is not an array.")
    if dataset.nbytes > _BEST_COMPRESSION * dataset.file.id.get_filesize():
        raise ValueError(f"its array {dataset.name} is larger than the file can hold.")
    return np.asarray(dataset[()])
