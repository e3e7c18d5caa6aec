import errno
import gzip
import os
import pickle
import re
from pathlib import Path
from unittest.mock import Mock

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import torch
from support import gaussian

import torchmra as mra
from torchmra.io import _batch

ROWS = (8 * gaussian(40, 6)).round().abs().numpy()


@pytest.fixture(autouse=True)
def small_batches(monkeypatch, tmp_path):
    monkeypatch.setattr(_batch, "BATCH_NUMBERS", 100)
    monkeypatch.chdir(tmp_path)


def read(paths, **options):
    return torch.cat(list(mra.ObservationFiles(paths, **options))).numpy()


def save_hdf5(path, rows, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("group/y", data=rows, **options)
        file["sigma"] = 1.0


def save_matlab_73(path, rows):
    if np.iscomplexobj(rows):
        rows = np.rec.fromarrays([rows.real, rows.imag], names="real,imag")
    with h5py.File(path, "w", userblock_size=512) as file:
        file["data"], file["note"] = rows, np.ones((50, 50), "u2")
        file["data"].attrs["MATLAB_class"] = np.bytes_("double")
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")


def save_mrc(path, rows):
    with mrcfile.new(path) as file:
        file.set_data(rows.astype(rows.dtype.byteorder + ("c8" if np.iscomplexobj(rows) else "f4")))


WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, rows: np.save(path, np.asfortranarray(rows)),
    "a.npz": lambda path, rows: np.savez(path, y=rows, truth=rows[:2], labels=np.arange(40)),
    "packed.npz": lambda path, rows: np.savez_compressed(path, y=np.asfortranarray(rows)),
    "a.pt": lambda path, rows: torch.save({"y": torch.tensor(rows.tolist()), "n": 3}, path),
    "a.h5": save_hdf5,
    "packed.hdf5": lambda path, rows: save_hdf5(path, rows, compression="gzip", chunks=(5, 4)),
    "a.mat": lambda path, rows: scipy.io.savemat(path, {"data": rows.T, "sigma": 1}),
    "v73.mat": save_matlab_73,
    "a.mrc": save_mrc,
    "a.mrcs": lambda path, rows: save_mrc(path, rows[:, None]),
    "a.txt": np.savetxt,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("dtype", ["f8", ">f4", "f2", ">i2", "u1", "c16"])
def test_every_format_gives_the_same_rows(name, dtype):
    rows = (ROWS + 1j * ROWS[::-1] if dtype == "c16" else ROWS).astype(dtype)
    WRITERS[name](name, rows)
    np.testing.assert_array_equal(read(name), rows)


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "a.mrcs"])
def test_transposed_files_need_a_layout(name):
    WRITERS[name](name, ROWS.T.copy())
    key = {"key": "y"} if name == "a.npz" else {}
    with pytest.raises(ValueError, match=r"N = 6 .* L = 40.*--layout"):
        read(name, **key)
    np.testing.assert_array_equal(
        read(name, layout="rows" if ".mat" in name else "columns", **key), ROWS
    )


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "a.txt"])
@pytest.mark.parametrize("kept", [0, 0.1, 0.8])
def test_a_truncated_file_is_a_clear_error(name, kept, tmp_path):
    WRITERS[name](name, ROWS)
    os.truncate(name, int((tmp_path / name).stat().st_size * kept))
    with pytest.raises(ValueError, match=f"{name} .*(truncated|damaged|no array)"):
        read(name)


def test_headers_that_claim_too_much_are_refused_at_once(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**13, 50)}
        )
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("y", (10**11, 50), "f8", chunks=(100, 50))
    for name in ("a.npy", "a.h5"):
        with pytest.raises(ValueError, match="more data than it holds"):
            read(name)
    np.save("long.npy", np.zeros((2, 9000)))
    with pytest.raises(ValueError, match="8,192"):
        read("long.npy", layout="rows")


def test_loading_runs_no_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save(Payload(), "a.pt")
    np.save("a.npy", np.array([[Payload()]]))
    np.savez("a.npz", format=np.array(Payload()))
    (tmp_path / "b.npz").write_bytes(pickle.dumps(Payload()))
    for name in ("a.pt", "a.npy", "a.npz", "b.npz"):
        for load in (read, mra.Moments.load, mra.FitResult.load):
            with pytest.raises(ValueError, match=name):
                load(name)
    assert not (tmp_path / "ran").exists()


def test_rival_arrays_are_listed():
    np.savez("a.npz", train=ROWS, test=ROWS[:10])
    with pytest.raises(ValueError, match=r"train \(40, 6\), test \(10, 6\).*--key"):
        read("a.npz")
    np.testing.assert_array_equal(read("a.npz", key="test"), ROWS[:10])


def test_lists_folders_and_patterns(tmp_path):
    (tmp_path / "d").mkdir()
    np.save("d/1.npy", ROWS[:3])
    np.savetxt("d/2.csv", ROWS[3:], delimiter=",")
    mra.compute_moments("d").save("d/moments.npz")
    for paths in (["d/1.npy", "d/2.csv"], "d", "d/[12].*"):
        np.testing.assert_array_equal(read(paths), ROWS)
    with pytest.raises(ValueError, match="2 times"):
        read(["d", "d/1.npy"])
    np.save("d/3.npy", ROWS[:, :5])
    with pytest.raises(ValueError, match=r"\(5,\) in d/3.npy"):
        read("d")


def test_invalid_rows_are_named_or_dropped_and_counted():
    rows = ROWS.copy()
    rows[[17, 30], 2] = np.nan, np.inf
    np.save("a.npy", rows)
    with pytest.raises(ValueError, match=r"a.npy, observation 17 .*--skip-invalid"):
        mra.compute_moments("a.npy")
    files = mra.ObservationFiles("a.npy", skip_invalid=True)
    assert (mra.compute_moments(files).count, files.skipped) == (38, 2)


def test_a_file_saved_by_octave_fits_as_it_is(shared):
    path = shared / "data" / "octave_observations.mat"
    result = mra.fit(path, 2, seed=0)
    assert (
        mra.relative_error(scipy.io.loadmat(path)["x_true"].T, result.signals)
        < 2 * result.expected_error
        < 0.5
    )


def write(content):
    return lambda path, rows: Path(path).write_bytes(content)


OTHER_FILES = {
    "NumPy array": ("a.npy", np.save),
    "HDF5": ("a.h5", save_hdf5),
    "ZIP": ("a.npz", WRITERS["a.npz"]),
    "MATLAB": ("a.mat", WRITERS["a.mat"]),
    "MRC": ("a.mrc", save_mrc),
    "text": ("a.txt", np.savetxt),
    "pickle": ("a", write(pickle.dumps(ROWS))),
    "TIFF": ("a", write(b"II*\0\x08\0\0\0\x09\x01\x01\x01" + bytes(2000))),
    "CSDAT.*cryosparc-tools": ("a", write(b"\x95CSDAT\x02\0\0\0{}")),
    "git lfs pull|no binary": (
        "a",
        write(b"version https://git-lfs.github.com/spec/v1\nsize 12\n"),
    ),
    "compressed": ("a", write(gzip.compress(b"\x93NUMPY\x01\0"))),
    "Check that it is|not a ZIP|not a file of": ("a", write(bytes(range(256)) * 9)),
}


@pytest.mark.parametrize(
    ("kind", "suffix"),
    [
        (kind, suffix)
        for kind, (name, _) in OTHER_FILES.items()
        for suffix in (".npy", ".npz", ".pt", ".h5", ".mat", ".mrc", ".cs")
        if not name.endswith(suffix) and (kind, suffix) != ("ZIP", ".pt")
    ],
)
def test_a_sound_file_of_another_format_is_not_called_damaged(kind, suffix):
    name, save = OTHER_FILES[kind]
    save(name, ROWS)
    Path(name).rename(f"b{suffix}")
    with pytest.raises(ValueError, match=f"b{suffix}") as error:
        mra.compute_image_moments(f"b{suffix}")
    assert not re.search("damaged|truncated", str(error.value))
    is_plausible = (kind, suffix) in {("HDF5", ".mat"), ("NumPy array", ".cs")}
    assert is_plausible or re.search(kind, str(error.value))
    with pytest.raises(ValueError, match="not a torchmra"):
        mra.Moments.load(f"b{suffix}")


def test_nor_is_one_that_is_unusual_or_on_a_failing_disk(monkeypatch):
    np.save("wide.npy", np.zeros(3, [(f"field_{j}", "f4") for j in range(900)]))
    torch.save({"y": torch.tensor(ROWS), "when": Path()}, "object.pt")
    torch.save(torch.zeros(1, 1).expand(10**5, 6), "view.pt")
    with h5py.File("part.h5", "w") as file:
        file.create_dataset("y", (40, 6), "f8", chunks=(10, 6))[:10] = ROWS[:10]
    causes = {"wide.npy": "records", "object.pt": "run code", "view.pt": "view", "part.h5": "never"}
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=cause) as error:
            read(name)
        assert not re.search("damaged|truncated", str(error.value))
    np.save("a.npy", ROWS)
    monkeypatch.setattr(np, "memmap", Mock(side_effect=OSError(errno.EIO, "Input/output error")))
    with pytest.raises(OSError, match="system cannot read a"):
        read("a.npy")
