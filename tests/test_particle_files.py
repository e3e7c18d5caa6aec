"""STAR files, cryoSPARC's files and EMAN2's stacks."""

import os
import tracemalloc
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
import torch
from support import assert_near, gaussian

import torchmra as mra
from torchmra.io import CTFTerms, Source
from torchmra.io.formats import for_relion, particles_writer, read_particle_table

STACKS = gaussian(2, 3, 8, 8).float()
OPTICS = """data_optics
loop_
_rlnOpticsGroup
_rlnVoltage
_rlnSphericalAberration
_rlnAmplitudeContrast
_rlnImagePixelSize
7 200 2.0 0.07 1.5
2 300 2.7 0.10 1.5
"""
ROWS = """data_particles
loop_
_rlnImageName
_rlnDefocusU
_rlnDefocusV
_rlnDefocusAngle
_rlnPhaseShift
_rlnOpticsGroup
3@Extract/a.mrcs 11000 9000 30 0 2
"1@Extract/b c.mrcs" 2.1e4 19000 -45 60 7
000001@Extract/a.mrcs 15000 15000 0 0 2
"""
IMAGES = torch.stack([STACKS[0, 2], STACKS[1, 0], STACKS[0, 0]])
CTFS = {
    "defocus": [1e4, 2e4, 1.5e4],
    "astigmatism": [1e3, 1e3, 0],
    "angle": [30, -45, 0],
    "phase_shift": [0, 60, 0],
    "voltage": [300, 200, 300],
    "spherical_aberration": [2.7, 2.0, 2.7],
    "amplitude_contrast": [0.1, 0.07, 0.1],
}


@pytest.fixture(autouse=True)
def project(run):
    for folder in ("project/Extract", "project/Select/job1"):
        Path(folder).mkdir(parents=True)
    for name, stack in zip(("a", "b c"), STACKS, strict=True):
        mrcfile.write(f"project/Extract/{name}.mrcs", stack.numpy())


def star(text, name="project/Select/job1/particles.star"):
    Path(name).write_text(text)
    return name


def table_in(path):
    return read_particle_table([Path(path)])


def save_cs(name, fields, order=slice(None)):
    fields = {label: np.array(values) for label, values in fields.items()}
    records = np.zeros(len(fields["uid"]), [(k, v.dtype, v.shape[1:]) for k, v in fields.items()])
    for label, values in fields.items():
        records[label] = values
    with Path("project", name).open("wb") as file:
        np.save(file, records[order])
    return f"project/{name}"


def assert_read(source, **more):
    [batch] = Source(source, 2).batches()
    assert torch.equal(batch.values, IMAGES)
    assert_near(batch.ctfs, CTFTerms.table(mra.CTF(1.5, **CTFS, **more), 3), 1e-6)


@pytest.mark.parametrize(
    "text",
    [
        OPTICS + ROWS,
        ROWS + OPTICS,
        "\ufeff" + (OPTICS + ROWS).replace("\n", "\r\n"),
        (OPTICS + ROWS).replace("\n", "\n\n# a comment\n  "),
        (OPTICS + ROWS).replace("\n", " # it's checked\n"),
        OPTICS + ROWS.replace("a.mrcs", "a.mrcs:mrcs").replace("/", "\\"),
        "data_general\n_rlnTomoSubTomosAre2DStacks 0\n" + OPTICS + ROWS + "data_more\nloop_\n_a\n",
    ],
    ids=["plain", "optics last", "from Windows", "gaps", "comments", "names", "other blocks"],
)
def test_each_row_gets_its_image_and_its_groups_optics(text):
    assert_read(star(text))


@pytest.mark.parametrize("encoding", ["latin-1", "utf-16"])
def test_a_table_may_have_any_encoding(encoding):
    Path("project/a.star").write_bytes(f"# 1.5 Å\n{OPTICS}{ROWS}".encode(encoding))
    assert_read("project/a.star")


def test_a_rows_value_wins_over_its_groups():
    optics = OPTICS.replace("200", "120").replace("300", "120")
    rows = ROWS.replace("Group\n", "Group\n_rlnVoltage\n").replace(" 2\n", " 2 300\n")
    assert_read(star(optics + rows.replace(" 7\n", " 7 200\n")))


def test_what_may_be_assumed_is_said():
    optics = "data_optics\n_rlnVoltage 200\n_rlnSphericalAberration 2\n_rlnImagePixelSize 1.5\n"
    path = star(optics + "data_\nloop_\n_rlnImageName\n_rlnDefocusU\n1@Extract/a.mrcs 9000\n")
    source, expected = Source(path, 2), mra.CTF(1.5, 9000, voltage=200, spherical_aberration=2)
    assert_near(source.ctfs, CTFTerms.table(expected, 1), 1e-6)
    assert "no astigmatism; no amplitude contrast, so the usual 0.1" in "; ".join(
        source.readers[0].notes
    )


def test_an_image_is_read_once_however_often_and_by_whatever_path_it_is_listed(caplog):
    Path("project/link").symlink_to("Extract")
    again = "03@./Extract/a.mrcs 1 1 0 0 2\n1@link/a.mrcs:mrcs 1 1 0 0 2\n"
    assert_read(star(OPTICS + ROWS + again))
    assert "2 rows as repeats" in caplog.text


def test_a_folder_is_read_by_its_table(caplog):
    star("data_\nloop_\n_rlnMicrographName\na.mrc\n", "project/Extract/micrographs.star")
    star(OPTICS + ROWS, "project/Extract/particles.star")
    assert_read("project/Extract")
    assert not caplog.text
    star(OPTICS + ROWS, "project/Extract/more.star")
    with pytest.raises(ValueError, match=r"several tables .*more\.star, particles\.star"):
        Source("project/Extract", 2)
    star(OPTICS + ROWS, "project/particles.star")
    assert_read("project")
    np.save("project/signals.npy", gaussian(9, 4))
    assert mra.compute_moments("project").count == 9


def test_a_row_that_starts_like_a_block_does_not_end_the_table():
    text = "data_\nloop_\n_rlnImageName\n_rlnDefocusU\n1@a.mrcs 1\ndata_1/b.mrc 2\n2@a.mrcs 3\n"
    assert table_in(star(text)).numbers("rlnDefocusU").tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (OPTICS + ROWS.replace("000001@", "data_particles\n000001@"), "line 21: .* names a block"),
        (OPTICS + ROWS.replace("000001@", "data_more\n# a\n000001@"), "line 22: .* in no table"),
        (OPTICS + ROWS.replace("000001@", "data_particles\nloop_\n000001@"), "line 22: "),
        (ROWS.splitlines()[-1] + "\n" + OPTICS + ROWS, "line 1: .* in no table"),
        (OPTICS + ROWS.replace("3@", ";3@"), "line 18: .* semicolon"),
        (OPTICS + ROWS + OPTICS.replace("1.5", "3.0"), "several blocks data_optics"),
    ],
)
def test_no_row_and_no_optics_are_lost_silently(text, message):
    Path("project/in.star").write_text(text)
    with pytest.raises(ValueError, match=message):
        Source("project/in.star", 2)


def test_a_table_that_may_be_cut_in_its_last_number_gets_a_warning():
    text = "data_\n; a remark\nloop_\n_rlnImageName\n_rlnDefocusU\n1@a 21000.5\n2@a 21000.5"
    Path("whole.star").write_text(text)
    Path("cut.star").write_text(text[:-4])
    assert len(read_particle_table([Path("whole.star")])) == 2
    with pytest.warns(UserWarning, match="cut off in particle 2, whose rlnDefocusU is 210\\."):
        read_particle_table([Path("cut.star")])


def test_one_long_cell_takes_its_memory_once_and_is_written_back():
    rows = [f"{j + 1}@a {'x' * (20_000 if j == 7 else 1)}" for j in range(2000)]
    Path("in.star").write_text("\n".join(["data_\nloop_\n_rlnImageName\n_rlnComment", *rows, ""]))
    tracemalloc.start()
    particles_writer(for_relion(read_particle_table([Path("in.star")]), 8))(Path("out.star"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6
    assert starfile.read("out.star")["particles"].rlnComment.str.len().sum() == 21_999


def test_the_project_and_flipped_phases_can_be_given():
    path = star(OPTICS + ROWS, "elsewhere.star")
    with pytest.raises(FileNotFoundError, match=r"particle 1: the stack Extract/a.mrcs.*--project"):
        Source(path, 2)
    files = mra.ObservationFiles(path, project="project", phase_flipped=True)
    assert_read(files, phase_flipped=True)


def test_relion_3_0_keeps_its_optics_in_each_row_and_is_written_with_groups():
    labels = "Voltage SphericalAberration AmplitudeContrast Magnification DetectorPixelSize"
    text = ROWS.replace("_rlnOpticsGroup", "\n".join(f"_rln{label}" for label in labels.split()))
    text = text.replace(" 2\n", " 300 2.7 0.1 1e5 15\n").replace(" 7\n", " 200 2 0.07 1e5 15\n")
    assert_read(path := star(text.replace("data_particles", "data_")))
    particles_writer(for_relion(Source(path, 2).table, 8))(Path("project/new.star"))
    assert starfile.read("project/new.star")["optics"].rlnVoltage.tolist() == [200, 300]
    assert_read("project/new.star")


UIDS, CS_CTFS = {"uid": [9, 4, 6]}, {name: np.array(own, float) for name, own in CTFS.items()}
BLOB = UIDS | {
    "blob/path": [b">Extract/a.mrcs", b"Extract/b c.mrcs", b"Extract/a.mrcs"],
    "blob/idx": [2, 0, 0],
    "blob/psize_A": [1.5] * 3,
}
CS_CTF = UIDS | {
    "ctf/df1_A": CS_CTFS["defocus"] + CS_CTFS["astigmatism"],
    "ctf/df2_A": CS_CTFS["defocus"] - CS_CTFS["astigmatism"],
    "ctf/df_angle_rad": np.radians(CS_CTFS["angle"]),
    "ctf/phase_shift_rad": np.radians(CS_CTFS["phase_shift"]),
    "ctf/accel_kv": CS_CTFS["voltage"],
    "ctf/cs_mm": CS_CTFS["spherical_aberration"],
    "ctf/amp_contrast": CS_CTFS["amplitude_contrast"],
}


def test_cryosparc_is_joined_with_its_passthrough_in_any_order():
    save_cs("J2_particles.cs", BLOB)
    with pytest.raises(ValueError, match=r"lack rlnDefocusU.*passthrough"):
        Source("project/J2_particles.cs", 2)
    save_cs("J2_passthrough_particles.cs", CS_CTF, [2, 0, 1])
    assert_read("project/J2_particles.cs")
    assert_read("project")
    shifts = {"alignments2D/shift": [(1, -2)] * 3, "alignments2D/psize_A": [3.0] * 3}
    assert table_in(save_cs("J3.cs", BLOB | shifts)).origins().tolist() == [[2, -4]] * 3


def test_a_passthrough_that_is_not_needed_adds_what_it_knows_or_is_passed_over():
    path = save_cs("J2_particles.cs", BLOB | CS_CTF)
    save_cs("J2_passthrough_particles.cs", UIDS | {"location/micrograph_path": list("abc")})
    Path("project/J2_passthrough_other.cs").write_bytes(b"\x95CSDAT")
    assert table_in(path).column("rlnMicrographName").tolist() == [b"a", b"b", b"c"]


def test_a_group_takes_each_result_from_the_file_that_it_names():
    save_cs("a.cs", BLOB | {"ctf/df1_A": [1.0] * 3})
    save_cs("b.cs", CS_CTF, [1, 2, 0])
    Path("project/J.csg").write_text("results: {blob: {metafile: '>a.cs'}, ctf: {metafile: b.cs}}")
    assert_read("project/J.csg")
    assert_read("project")
    Path("project/b.cs").unlink()
    with pytest.raises(FileNotFoundError, match=r"b\.cs, which is missing"):
        Source("project/J.csg", 2)


def test_cryosparcs_signs_and_long_headers_are_read():
    mrcfile.write("project/Extract/b c.mrcs", -STACKS[1].numpy(), overwrite=True)
    more = {f"alignments_class_{k}/class_posterior": [0.0] * 3 for k in range(400)}
    path = save_cs("J.cs", BLOB | CS_CTF | more | {"blob/sign": [-1.0, 1.0, -1.0]})
    assert_read(path)
    assert torch.equal(Source(mra.ObservationFiles(path, ctf=False), 2).peek(), IMAGES)
    os.truncate(path, Path(path).stat().st_size - 1)
    with pytest.raises(ValueError, match="truncated"):
        Source(path, 2)


def sized(header, given=None, **columns):
    """A source of two particles with these columns, in a stack with this header."""
    mrcfile.write("s.mrcs", STACKS[0].numpy(), overwrite=True, voxel_size=header)
    rows = {"ImageName": ["1@s.mrcs", "2@s.mrcs"], "DefocusU": 1e4, "Voltage": 300}
    rows |= {"SphericalAberration": 2.7, **columns}
    starfile.write(pd.DataFrame(rows).add_prefix("rln"), "s.star", overwrite=True)
    return Source(mra.ObservationFiles("s.star", pixel_size=given), 2)


@pytest.mark.parametrize(
    ("header", "columns", "source"),
    [
        (1.0, {"PixelSize": 3.5}, "from rlnPixelSize"),
        (1.0, {"DetectorPixelSize": 7, "Magnification": 2e4}, "and rlnMagnification"),
        (3.52, {"ImagePixelSize": 3.5, "MicrographPixelSize": 0.9}, "from rlnImagePixelSize"),
        (3.5, {"MicrographOriginalPixelSize": 0.9}, "from the stack's header"),
        (2.0, {"ImagePixelSize": 0.9, "given": 3.5}, "as given"),
    ],
)
def test_the_pixel_size_comes_from_the_best_source(header, columns, source):
    found = sized(header, **columns)
    assert (found.pixel_size, found.pixel_size_source.endswith(source)) == (3.5, True)
    assert_near(found.ctfs, CTFTerms.table(mra.CTF(3.5, 1e4), 2), 1e-6)


@pytest.mark.parametrize(
    ("header", "columns", "size", "words"),
    [
        (3.5, {"ImagePixelSize": 0.875}, 0.875, "0.875 Å.*header is 3.5 Å"),
        (1.0, {"ImagePixelSize": 3.5, "PixelSize": 7}, 3.5, "rlnPixelSize is 7 Å"),
        (3.5, {"DetectorPixelSize": 5, "Magnification": 0}, 3.5, "rlnMagnification.*impossible"),
        (3.5, {"ImagePixelSize": -1}, 3.5, "rlnImagePixelSize.*impossible"),
        (1.0, {"MicrographPixelSize": 0.9}, 0.9, "not rescaled"),
        (1.0, {}, 1.0, "do not know"),
    ],
)
def test_a_doubtful_pixel_size_gets_a_warning(header, columns, size, words):
    with pytest.warns(UserWarning, match=f"{words}.*--pixel-size"):
        assert sized(header, **columns).pixel_size == size


def test_an_impossible_pixel_size_is_never_used():
    with pytest.raises(ValueError, match=r"rlnMagnification.*--pixel-size"):
        sized(0.0, DetectorPixelSize=5, Magnification=0)
    with pytest.raises(ValueError, match=r"particle 2 .*rlnMagnification"):
        sized(3.5, DetectorPixelSize=7, Magnification=[2e4, 0])


@pytest.mark.parametrize(("given", "expected"), [(None, [3.5, 3.46]), (7.0, [7, 6.92])])
def test_each_particle_has_the_ctf_of_its_own_pixel_size(given, expected):
    found = sized(0.0, given, ImagePixelSize=[3.5, 3.46]).ctfs
    assert_near(found, torch.cat([CTFTerms.table(mra.CTF(s, 1e4), 1) for s in expected]), 1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("000001@", "4@", "particle 3: "),
        ("000001@", "0@", "counts from 1"),
        ("b c.mrcs", "gone.mrcs", "particle 2: the stack Extract/gone.mrcs"),
        ("_rlnDefocusAngle", "_rlnAngleRot", "lack rlnDefocusAngle"),
        ("0.07 1.5", "0.07 1.2", "particle 2 has pixels of 1.2 Å"),
        ("60 7", "60 8", "particle 2: optics group 8"),
        ("2.1e4", "nan", "particle 2: rlnDefocusU"),
        ("15000 0 0 2\n", "15", "particle 3: 3 values for 6 columns. The file is truncated"),
        ("11000 9000", "11000", "particle 1: 5 values for 6 columns. Repair"),
        ("_rlnPhaseShift", "_rlnDefocusU", "two different columns rlnDefocusU"),
        ("7 200", "7 200000", "particle 2: the voltage must be in kilovolts"),
        ("_rln", "_cisTEM", "export the refinement package in RELION's format"),
        ("_rlnImageName", "_rlnMicrographName", "no table with rlnImageName"),
    ],
)
def test_a_faulty_table_is_refused_by_its_row_before_the_work(run, old, new, message):
    status, _, errors = run(
        "images", star((OPTICS + ROWS).replace(old, new)), "-K", 1, "--out", "o"
    )
    assert (status, Path("o").exists()) == (1, False)
    assert message in errors


def test_real_tables_are_read_as_other_libraries_read_them_and_written_whole(shared):
    for path in sorted(shared.glob("data/metadata/*.star")):
        table, expected = table_in(path), starfile.read(path, always_dict=True)
        rows = next(block for block in expected.values() if "rlnImageName" in block)
        assert_near(table.numbers("rlnDefocusU"), rows.rlnDefocusU.to_numpy().copy())
        particles_writer(for_relion(table, 8))(Path("again.star"))
        assert starfile.read("again.star")["particles"][rows.columns].equals(rows)
    for path in sorted(shared.glob("data/metadata/*.cs")):
        expected = np.load(path)["ctf/df1_A"].copy()
        assert_near(table_in(path).numbers("rlnDefocusU"), expected, 1e-6)


def test_eman2s_images_come_in_the_order_of_their_numbers():
    images = gaussian(12, 8, 8).float()
    with h5py.File("stack.hdf", "w") as file:
        for number, image in enumerate(images):
            file[f"MDF/images/{number}/image"] = image.numpy()
            file[f"MDF/images/{number}"].attrs["EMAN.apix_x"] = [2.5]
    source = Source("stack.hdf", 2)
    assert source.pixel_size == 2.5
    assert torch.equal(torch.cat([batch.values for batch in source.batches()]), images)
