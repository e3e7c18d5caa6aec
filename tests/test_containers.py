"""HDF5, MATLAB, MRC and torch files as users have them."""

import bz2
import gzip
import struct
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch

import torchmra as mra
from torchmra.io import Source

ROWS = np.random.default_rng(0).normal(0.5, 1, (60, 8)).round(3)
BYTES = np.random.default_rng(0).normal(120, 12, (20, 8, 6)).round().astype("u1")


@pytest.fixture(autouse=True)
def small_batches(monkeypatch, tmp_path):
    monkeypatch.setattr("torchmra.io._batch.BATCH_NUMBERS", 200)
    monkeypatch.chdir(tmp_path)


def read(paths, **options):
    return torch.cat(list(mra.ObservationFiles(paths, **options))).numpy()


def images(path):
    return torch.cat([batch.values for batch in Source(path, 2).batches()]).numpy()


def hdf5(path, attributes=(), **items):
    with h5py.File(path, "w") as file:
        file.update(items)
        for name, value in dict(attributes).items():
            file["x"].attrs[name] = value
    return path


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_an_axis_of_one_gives_way(axis):
    rows = np.expand_dims(ROWS, axis)
    np.save("a.npy", rows)
    torch.save(torch.tensor(rows), "a.pt")
    scipy.io.savemat("a.mat", {"x": rows.T})
    for path in ("a.npy", "a.pt", "a.mat", hdf5("a.h5", x=rows)):
        np.testing.assert_array_equal(read(path), ROWS)


@pytest.mark.parametrize("channels", [1, 2])
def test_a_small_neighbour_is_not_taken_for_the_data(channels):
    np.savez("a.npz", X=ROWS[..., None].repeat(channels, 2), y=np.eye(3)[np.arange(60) % 3])
    with pytest.raises(ValueError, match=r"X \(60, 8, .\), y \(60, 3\).*--key"):
        read("a.npz")


def test_a_long_listing_is_cut_short():
    with pytest.raises(ValueError, match="and 494 more") as error:
        read(hdf5("a.h5", **{f"{'long' * 30}{i}": ROWS for i in range(500)}))
    assert len(str(error.value)) < 500


def test_a_virtual_dataset_needs_all_its_sources():
    def virtual(*starts):
        layout = h5py.VirtualLayout((60, 8), "f8")
        for start in starts:
            layout[start : start + 30] = h5py.VirtualSource(f"{start}.h5", "x", (30, 8))
        with h5py.File("d/a.h5", "w") as file:
            file.create_virtual_dataset("x", layout)
        return "d/a.h5"

    Path("d").mkdir()
    hdf5("d/0.h5", x=ROWS[:30])
    with pytest.raises(ValueError, match=r"30\.h5, a file that is missing"):
        read(virtual(0, 30))
    with pytest.raises(ValueError, match="no source"):
        read(virtual(0))
    for part, cause in (({"y": ROWS[30:]}, "no such dataset"), ({"x": ROWS[40:]}, "too little")):
        hdf5("d/30.h5", **part)
        with pytest.raises(ValueError, match=cause):
            read(virtual(0, 30))
    hdf5("d/30.h5", x=ROWS[30:])
    np.testing.assert_array_equal(read(virtual(0, 30)), ROWS)


@pytest.mark.parametrize("marker", ["_FillValue", "missing_value"])
def test_packed_values_are_decoded(marker):
    packed = np.rint(1000 * (ROWS - 2)).astype("i2")
    packed[5, 2] = -9999
    path = hdf5("a.h5", {"scale_factor": [0.001], "add_offset": 2, marker: -9999}, x=packed)
    with pytest.raises(ValueError, match="observation 5"):
        read(path)
    np.testing.assert_allclose(read(path, skip_invalid=True), np.delete(ROWS, 5, 0), atol=1e-12)


def test_links_are_followed_and_counted_once():
    hdf5("b.h5", x=ROWS)
    np.testing.assert_array_equal(read(hdf5("a.h5", y=h5py.ExternalLink("b.h5", "x"))), ROWS)
    links = {"entry/data": h5py.SoftLink("/raw/x"), "entry/top": h5py.SoftLink("/")}
    path = hdf5("c.h5", **{"raw/x": ROWS}, **links, again=h5py.SoftLink("/raw"))
    for key in (None, "entry/data", "/again/x"):
        np.testing.assert_array_equal(read(path, key=key), ROWS)
    with pytest.raises(ValueError, match=r"gone\.h5"):
        read(hdf5("d.h5", x=h5py.ExternalLink("gone.h5", "x"), labels=ROWS[:, :3]))


def test_pandas_stores():
    frame = pd.DataFrame(ROWS).add_prefix("t").astype({"t2": "f4"})
    frame.assign(label=1, name="a", day=pd.Timestamp("2020")).to_hdf("a.h5", key="df")
    np.testing.assert_allclose(read("a.h5"), ROWS, rtol=1e-6)
    pd.DataFrame(ROWS).to_hdf("b.h5", key="df")
    for key in (None, "df", "df/block0_values"):
        np.testing.assert_array_equal(read("b.h5", key=key), ROWS)
    frame.to_hdf("c.h5", key="df", format="table")
    with pytest.raises(ValueError, match=r"pandas store.*to_parquet"):
        read("c.h5")


def test_a_filter_is_loaded_or_named_and_so_is_a_lock(monkeypatch):
    code = """
import sys, h5py, hdf5plugin, numpy as np
with h5py.File("a.h5", "w") as file:
    file.create_dataset("x", data=np.tile(np.load("a.npy"), (9, 1)), **hdf5plugin.Blosc())
    print(flush=True)
    sys.stdin.read()
"""
    np.save("a.npy", ROWS)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(ValueError, match="locked"):
            read("a.h5")
    np.testing.assert_array_equal(read("a.h5"), np.tile(ROWS, (9, 1)))
    monkeypatch.setattr(h5py.h5z, "filter_avail", lambda code: False)
    with pytest.raises(ValueError, match=r"blosc.*hdf5plugin"):
        read("a.h5")


def cell(rows):
    elements = np.empty((1, len(rows)), object)
    elements[0] = list(rows)
    return elements


def test_matlab_structs_cells_and_logicals():
    records = np.empty(60, [("beat", object), ("label", object)])
    records["beat"], records["label"] = list(ROWS), 1
    nested = {"data": {"fs": 360, "raw": {"X": ROWS.T}}, "truth": ROWS[:2].T, "note": "a"}
    for variables in (nested, {"c": cell(ROWS)}, {"s": records}):
        scipy.io.savemat("a.mat", variables)
        np.testing.assert_array_equal(read("a.mat"), ROWS)
    scipy.io.savemat("a.mat", nested)
    np.testing.assert_array_equal(read("a.mat", key="data.raw.X"), ROWS)
    scipy.io.savemat("a.mat", {"x": ROWS.T > 0.5})
    np.testing.assert_array_equal(read("a.mat"), ROWS > 0.5)
    for value, cause in (
        (cell([*ROWS, ROWS[0, :5]]), "differ in size"),
        (scipy.sparse.csc_array(ROWS), "sparse"),
    ):
        scipy.io.savemat("a.mat", {"x": value, "fs": 360})
        with pytest.raises(ValueError, match=cause):
            read("a.mat")


def test_a_matlab_object_does_not_hide_its_neighbours():
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    sizes, names = element(5, struct.pack("<ii", 1, 1)), (b"note", b"MCOS", b"string")
    reference = matrix(13, sizes, element(1, b""), element(6, bytes(4)))
    scipy.io.savemat("a.mat", {"x": ROWS.T})
    with Path("a.mat").open("ab") as file:
        file.write(matrix(17, *(element(1, name) for name in names), reference))
    np.testing.assert_array_equal(read("a.mat"), ROWS)


def test_structs_and_cells_of_matlabs_hdf5_format():
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["data/X"] = ROWS
        elements = [file.create_dataset(f"#refs#/{i}", data=r[None]) for i, r in enumerate(ROWS)]
        file.create_dataset("c", data=[[own.ref] for own in elements], dtype=h5py.ref_dtype)
    for key in ("data.X", "c"):
        np.testing.assert_array_equal(read("a.mat", key=key), ROWS)


def test_views_and_lists_of_tensors():
    windows = torch.tensor(ROWS).flatten().unfold(0, 8, 2)
    torch.save(windows, "a.pt")
    np.testing.assert_array_equal(read("a.pt"), windows)
    torch.save({"rows": list(torch.tensor(ROWS))}, "a.pt")
    np.testing.assert_array_equal(read("a.pt"), ROWS)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="older versions do not note the place")
def test_a_tensor_too_large_to_map_is_read_from_its_place(monkeypatch):
    def refuse(*arguments):
        raise RuntimeError("unable to mmap 1 bytes from file: Cannot allocate memory (12)")

    torch.save({"y": torch.ones(60), "x": torch.tensor(ROWS.T).T[10:]}, "a.pt")
    monkeypatch.setattr(torch.UntypedStorage, "from_file", refuse)
    np.testing.assert_array_equal(read("a.pt"), ROWS[10:])


def mrc(values, **fields):
    with mrcfile.new("a.mrcs", values, overwrite=True) as file:
        for name, value in fields.items():
            file.header[name] = value
    return "a.mrcs"


def test_bytes_are_signed_or_not_as_their_header_says():
    signed, unknown = BYTES.view("i1"), {"dmin": 0, "dmax": -1}
    np.testing.assert_array_equal(images(mrc(signed)), signed)
    np.testing.assert_array_equal(images(mrc(signed, dmin=BYTES.min(), dmax=BYTES.max())), BYTES)
    np.testing.assert_array_equal(images(mrc(signed, nversion=0, **unknown)), BYTES)
    centred = (BYTES.astype("i2") - 120).astype("i1")
    np.testing.assert_array_equal(images(mrc(centred, nversion=0, **unknown)), centred)
    for flags, expected in ((0, BYTES), (1, signed)):
        with Path(mrc(signed, **unknown)).open("rb+") as file:
            file.seek(152)
            file.write(b"IMOD" + struct.pack("<i", flags))
        np.testing.assert_array_equal(images("a.mrcs"), expected)


def test_mrc_axes_and_compression():
    stack = BYTES.astype("f4")
    np.testing.assert_array_equal(images(mrc(stack.swapaxes(1, 2), mapc=2, mapr=1)), stack)
    turned = stack.transpose(1, 2, 0)
    np.testing.assert_array_equal(images(mrc(turned, maps=2, mapr=1, mapc=3)), stack)
    content = Path(mrc(stack)).read_bytes()
    for name, pack in (("a.map", bytes), ("a.map.gz", gzip.compress), ("a.mrcs.bz2", bz2.compress)):
        Path(name).write_bytes(pack(content))
        np.testing.assert_array_equal(images(name), stack)
    Path("a.mrc.gz").write_bytes(gzip.compress(content[:-9]))
    with pytest.raises(ValueError, match="more data than it holds"):
        images("a.mrc.gz")


def test_a_false_extended_header_takes_no_memory():
    with Path(mrc(BYTES.astype("f4"))).open("rb+") as file:
        file.seek(92)
        file.write(struct.pack("<i", 2 * 10**9))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="truncated"):
            images("a.mrcs")
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


def test_a_compressed_copy_in_a_folder_is_named_and_not_counted(caplog):
    np.savetxt("a.txt", ROWS)
    np.savetxt("a.txt.gz", ROWS)
    np.testing.assert_array_equal(read("."), ROWS)
    assert "a.txt.gz" in caplog.text
    Path("a.txt").unlink()
    np.testing.assert_array_equal(read("."), ROWS)
