"""Read HDF5 files, on which MED, XDMF and newer Exodus files are built."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .limits import check_array


def open_hdf5(path: Path) -> Any:
    """The file, for a ``with`` statement."""
    import h5py  # slow to import, and most formats do not need it

    return h5py.File(path, "r", locking=False)


def values_of(dataset: Any) -> NDArray:
    """Its values. A damaged size must not fill the memory."""
    if not hasattr(dataset, "nbytes"):
        raise ValueError(f"its entry {dataset.name} is not an array.")
    check_array(dataset.nbytes, dataset.file.id.get_filesize(), dataset.name)
    return np.asarray(dataset[()])
