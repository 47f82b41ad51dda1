"""Arrays from MATLAB and NumPy files."""

import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from loopsift.errors import InputError
from loopsift.plants.files.text import MAX_FILE_BYTES, read_bytes

SUFFIXES = (".mat", ".npz", ".npy")
EXPORT_LINE = "In MATLAB: [A, B, C, D, Ts] = ssdata(sys); save('plant.mat', 'A', 'B', 'C', 'D', 'Ts')"
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MOST_NUMBERS = 25_000_000


class MatlabObject:
    """Stands for a variable that only MATLAB can read, such as a `tf` or an `ss`."""


def read_arrays(path: Path) -> dict[str, Any]:
    """Each variable by its name. A struct's fields are named `struct.field`."""
    data = read_bytes(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            if _HDF5 in (data[:8], data[512:520]):
                return _hdf5(data)
            return _matlab(data) if path.suffix.lower() == ".mat" else _numpy(data, path.stem)
    except InputError:
        raise
    except Exception:  # each reader has its own ways to fail on a damaged file
        raise InputError(f"is not a {path.suffix} file of plain arrays. Save it again, with numbers only.") from None


def _numpy(data: bytes, stem: str) -> dict[str, Any]:
    if zipfile.is_zipfile(io.BytesIO(data)):
        _require_small(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) // 8)
    loaded = np.load(io.BytesIO(data), allow_pickle=False)
    return {stem: loaded} if isinstance(loaded, np.ndarray) else dict(loaded)


def _matlab(data: bytes) -> dict[str, Any]:
    from scipy import sparse
    from scipy.io import loadmat, matlab

    found: dict[str, Any] = {}

    def add(name: str, value: Any) -> None:
        if isinstance(value, matlab.MatlabOpaque | matlab.MatlabObject):
            found[name] = MatlabObject()
        elif sparse.issparse(value):
            _require_small(value.shape[0] * value.shape[1])
            found[name] = value.toarray()
        elif value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                add(f"{name}.{field}", value[field].item())
        else:
            found[name] = value

    for name, value in loadmat(io.BytesIO(data)).items():
        if not name.startswith("__"):
            add(name, value)
    return found


def _hdf5(data: bytes) -> dict[str, Any]:
    import h5py

    found: dict[str, Any] = {}

    def add(name: str, item: Any) -> None:
        if name.startswith("#") or ("/" in name and name.rpartition("/")[0].replace("/", ".") in found):
            return
        name = name.replace("/", ".")
        if "MATLAB_object_decode" in item.attrs:
            found[name] = MatlabObject()
        elif "MATLAB_sparse" in item.attrs:
            raise InputError(f"holds '{name}' as a sparse matrix. Save full({name}) instead.")
        elif isinstance(item, h5py.Dataset) and not item.external and item.attrs.get("MATLAB_class") != b"char":
            _require_small(item.size)
            # MATLAB stores columns first, and the shape in place of an empty array.
            found[name] = np.zeros((0, 0)) if item.attrs.get("MATLAB_empty") else np.asarray(item[()]).T

    with h5py.File(io.BytesIO(data)) as file:
        file.visititems(add)
    return found


def _require_small(numbers: int) -> None:
    if numbers > _MOST_NUMBERS:
        raise InputError(f"unpacks to more than {2 * MAX_FILE_BYTES / 1e6:g} MB. Keep only what the study needs.")
