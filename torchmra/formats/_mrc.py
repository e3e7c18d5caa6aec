"""MRC files and stacks."""

import warnings
from dataclasses import replace
from pathlib import Path

from ._stored import Mapped, StoredArray, raw_array


def list_mrc(path: Path, ndim: int) -> dict[str, StoredArray]:
    import mrcfile

    with warnings.catch_warnings():
        # Real stacks often lack the map identifier or the machine stamp, and are sound otherwise.
        warnings.simplefilter("ignore", RuntimeWarning)
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            header = file.header
    shape: tuple[int, ...] = (int(header.nz), int(header.ny), int(header.nx))
    if min(shape) < 0 or header.nsymbt < 0:
        raise ValueError("its header has a negative size")
    if ndim == 1 and 1 in shape[:2]:
        shape = (shape[0] * shape[1], shape[2])
    dtype = mrcfile.utils.data_dtype_from_header(header)
    array = Mapped(path, dtype, header.nbytes + int(header.nsymbt), shape)
    pixel_size = float(header.cella.x) / int(header.mx) if header.mx > 0 else 0.0
    return {"": replace(raw_array(array, path.stat().st_size), pixel_size=pixel_size or None)}
