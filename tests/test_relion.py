"""What ``torchmra images`` writes for RELION. Where that is installed, it reads each file too."""

import gzip
import json
import shutil
import subprocess
from pathlib import Path

import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import assert_near, blobs

import torchmra as mra
from torchmra.io import Source
from torchmra.io.formats import ParticleTable, for_relion

N, SIDE = 60, 16
CTF = mra.CTF(5.0, np.linspace(1e4, 2e4, N))
IMAGES = mra.simulate_images(blobs(1, SIDE), N, 0.2, seed=0, ctf=CTF, shift=1).float().numpy()
ROWS = {"ImageName": [f"{j + 1}@s.mrcs" for j in range(N)], "DefocusU": CTF.defocus}
ROWS |= {"DefocusV": CTF.defocus, "DefocusAngle": 0.0}
OPTICS = {"Voltage": 300.0, "SphericalAberration": 2.7, "AmplitudeContrast": 0.1}
OLD = ROWS | OPTICS | {"Magnification": 1e4, "DetectorPixelSize": 5.0}
HALVES = np.arange(N) % 2

needs_relion = pytest.mark.skipif(
    shutil.which("relion_stack_create") is None, reason="needs RELION: apt-get install relion"
)


@pytest.fixture(autouse=True)
def stack(run, monkeypatch):
    mrcfile.write("s.mrcs", IMAGES)
    monkeypatch.setattr("torchmra.cli._folder.Folder.add_figure", lambda *arguments: None)


@pytest.fixture
def classify(run):
    def classify(*words):
        status, out, errors = run("images", *words, "-K", 1, "--seed", 0, "--out", "o")
        assert status == 0, errors
        tables = starfile.read("o/particles.star")
        # Each row with its group's optics, and what was printed.
        rows = tables["particles"].merge(
            tables["optics"], "left", "rlnOpticsGroup", suffixes=("_row", "")
        )
        return rows, out

    return classify


def star(name="in.star", **tables):
    starfile.write({k: pd.DataFrame(own).add_prefix("rln") for k, own in tables.items()}, name)
    return name


def relion(command, folder="."):
    done = subprocess.run(command.split(), cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def cryosparc(**more):
    signs = np.where(HALVES, 1, -1).astype("f4")
    mrcfile.write("s.mrc", -signs[:, None, None] * IMAGES)
    fields = {"uid": 2**63 + np.arange(N, dtype="u8"), "blob/idx": np.arange(N), "blob/sign": signs}
    fields |= {"ctf/df1_A": CTF.defocus, "ctf/df2_A": CTF.defocus, **more}
    shared = {"blob/path": b">s.mrc", "blob/psize_A": 5.0, "ctf/df_angle_rad": 0.0}
    shared |= {"ctf/accel_kv": 300.0, "ctf/cs_mm": 2.7, "ctf/amp_contrast": 0.1}
    fields |= {name: np.full(N, value) for name, value in shared.items()}
    records = np.zeros(N, [(name, own.dtype, own.shape[1:]) for name, own in fields.items()])
    for name, values in fields.items():
        records[name] = values
    with Path("in.cs").open("wb") as file:
        np.save(file, records)
    return "in.cs"


def as_npy():
    np.save("s.npy", IMAGES)
    return "s.npy"


def packed():
    Path("s.mrcs.gz").write_bytes(gzip.compress(Path("s.mrcs").read_bytes()))
    names = [f"{name}.gz" for name in ROWS["ImageName"]]
    return star(images=OLD | {"ImageName": names})


INPUTS = {
    "a stack": lambda: "s.mrcs",
    "a stack named .mrc, with a space": lambda: shutil.copy("s.mrcs", "my s.mrc"),
    "NumPy": as_npy,
    "a compressed stack": packed,
    "backslashes": lambda: star(
        images=OLD | {"ImageName": [name.replace("@", "@.\\") for name in ROWS["ImageName"]]}
    ),
}


@needs_relion
@pytest.mark.parametrize("kind", INPUTS)
def test_relion_finds_the_images_whatever_came_in(classify, kind):
    classify(INPUTS[kind]())
    relion("relion_stack_create --i o/particles.star --o again")
    assert_near(mrcfile.read("again.mrcs").copy(), IMAGES, 0)
    [name] = starfile.read("o/classes_model.star")["model_classes"].rlnReferenceImage
    relion(f"relion_image_handler --i {name} --o class.mrc")
    assert_near(
        mrcfile.read("class.mrc").ravel().copy(), mrcfile.read("o/classes.mrcs").ravel().copy(), 0
    )


@needs_relion
def test_a_table_of_relion_3_0_is_converted_as_relion_converts_it(classify):
    more = {"BeamTiltX": 0.3 * HALVES, "BeamTiltY": -0.2, "OriginXPrior": 1.5, "OriginYPrior": -2.0}
    rows, _ = classify(star(images=OLD | more | {"HelicalTrackLength": 7.0}))
    relion("relion_convert_star --i in.star --o converted.star")
    tables = starfile.read("converted.star")
    expected = tables["particles"].merge(tables["optics"], "left", "rlnOpticsGroup")
    labels = sorted(set(expected) - {"rlnOpticsGroupName", "rlnMicrographOriginalPixelSize"})
    assert {"rlnBeamTiltX", "rlnOriginXPriorAngst"} < set(labels)
    pd.testing.assert_frame_equal(rows[labels], expected[labels], check_dtype=False)


@needs_relion
def test_relion_refines_cryosparcs_particles_of_both_signs_into_one_class(classify):
    classify(cryosparc())
    settings = "--K 1 --iter 1 --ctf --particle_diameter 70 --skip_align --flatten_solvent"
    relion(f"relion_refine --i o/classes_data.star --o ./run {settings}")
    theirs, ours = (
        mrcfile.read(name).ravel() for name in ("run_it001_classes.mrcs", "o/classes.mrcs")
    )
    assert np.corrcoef(theirs, ours)[0, 1] > 0.9


def test_all_that_cryosparc_knew_is_kept(classify):
    angles = [20.0, 50.0, -70.0]
    more = {
        "location/center_x_frac": np.full(N, 0.25),
        "location/center_y_frac": np.full(N, 0.5),
        "location/micrograph_shape": np.full((N, 2), (100, 400)),
        "ctf/tilt_A": np.full((N, 2), (27_000.0, 0.0)),
        "alignments3D/split": HALVES,
        "alignments3D/pose": np.full((N, 3), Rotation.from_euler("ZYZ", angles, True).as_rotvec()),
        "pick_stats/ncc_score": np.full(N, 0.75, "f4"),
    }
    rows, out = classify(cryosparc(**more))
    assert rows.cs_uid.tolist() == [2**63 + j for j in range(N)]
    assert rows.rlnRandomSubset.tolist() == list(HALVES + 1)
    assert rows.rlnImageName[0] == "000001@s.mrc:mrcs"
    labels = "rlnCoordinateX", "rlnCoordinateY", "rlnBeamTiltX", "cs_pick_stats_ncc_score"
    assert rows[list(labels)].iloc[0].tolist() == pytest.approx([100, 50, 1, 0.75])
    assert rows[["rlnAngleRot", "rlnAngleTilt", "torchmraInputAnglePsi"]].iloc[0].tolist() == angles
    assert "5 Å, from blob/psize_A" in out
    assert_near(Source("o/particles.star", 2).peek(), IMAGES, 0)


def test_groups_keep_their_pixel_sizes_and_replaced_values_stay(classify):
    optics = OPTICS | {"OpticsGroup": [1, 2], "ImagePixelSize": [1.25, 1.24], "MtfFileName": "m"}
    rows = ROWS | {"OpticsGroup": HALVES + 1, "ClassNumber": 7, "OriginX": 1.0, "OriginY": 1.0}
    rows, _ = classify(star(optics=optics, particles=rows), "--pixel-size", 5, "--phase-flipped")
    assert rows.rlnImagePixelSize[:2].tolist() == [5, 4.96]
    assert rows.torchmraInputImagePixelSize[:2].tolist() == [1.25, 1.24]
    assert_near(
        (rows.rlnOriginX * rows.rlnImagePixelSize).tolist(), rows.rlnOriginXAngst.tolist(), 1e-3
    )
    labels = ["torchmraInputClassNumber", "rlnMtfFileName", "rlnCtfDataArePhaseFlipped"]
    assert rows[labels].drop_duplicates().to_numpy().tolist() == [[7, "m", 1]]


def test_repeats_are_counted_and_change_nothing_but_get_their_rows(classify):
    once = mra.fit_images(star("once.star", images=OLD), 1, seed=0)
    rows, out = classify(star(images=pd.DataFrame(OLD).loc[np.arange(N).repeat(3)]))
    result, summary = mra.ImageResult.load("o/result.npz"), Path("o/summary.json").read_text()
    assert (result.count, json.loads(summary)["repeats"], "120 rows" in out) == (N, 120, True)
    assert_near((result.images, result.resolutions), (once.images, once.resolutions), 0)
    assert (len(rows), len(rows.drop_duplicates())) == (3 * N, N)
    angles = [mra.assign_images(name, once).angles for name in ("in.star", "once.star")]
    assert_near(angles[0], angles[1].repeat_interleave(3), 0)


def test_gathered_stacks_are_named_from_where_they_are(classify):
    Path("stacks").mkdir()
    Path("s.mrcs").rename("stacks/s.mrcs")
    names = [name.replace("@", "@Extract/") for name in ROWS["ImageName"]]
    rows, out = classify(star(images=OLD | {"ImageName": names}), "--project", "stacks")
    assert rows.rlnImageName.tolist() == ROWS["ImageName"]
    assert rows.torchmraInputImageName.tolist() == names
    assert "Run RELION in stacks" in out
    [name] = starfile.read("o/classes_model.star")["model_classes"].rlnReferenceImage
    assert Path("stacks", name.partition("@")[2]).samefile("o/classes.mrcs")


def test_the_copy_can_be_declined_and_is_never_lost_to_its_own_result(classify, run):
    rows, out = classify(name := as_npy(), "--no-copy")
    assert rows.rlnImageName[0] == "000001@s.npy"
    assert not Path("o/classes_particles.mrcs").exists()
    assert "rlnImagePixelSize, rlnVoltage" in out
    classify(name, "--overwrite")
    assert Source(mra.ObservationFiles("o", ctf=False), 2).total == N
    shutil.copy("o/particles.star", "mine.star")
    status, _, errors = run("images", "mine.star", "-K", 1, "--no-ctf", "--out", "o", "--overwrite")
    assert (status, "its own input" in errors) == (1, True)


@given(
    st.lists(st.tuples(st.sampled_from([2, 5]), st.sampled_from([b"0", b"0.0", b"1"])), min_size=1)
)
def test_each_particles_group_has_its_own_values_and_its_old_groups(rows):
    groups, tilts = (np.array(column, "S") for column in zip(*rows, strict=True))
    particles = {"rlnImageName": groups, "rlnOpticsGroup": groups, "rlnBeamTiltX": tilts}
    optics = {
        "rlnOpticsGroup": np.array([b"5", b"2"]),
        "rlnOpticsGroupName": np.array([b"a", b"b"]),
    }
    table = for_relion(
        ParticleTable(Path(), particles, optics | {"old": np.array([b"5", b"2"])}), 8
    )
    assert np.array_equal(
        table.optics["rlnBeamTiltX"][table.groups].astype(float), tilts.astype(float)
    )
    assert np.array_equal(table.column("old"), groups)
    assert len(set(table.groups)) == len({(group, float(tilt)) for group, tilt in rows})
    assert len(set(table.optics["rlnOpticsGroupName"])) == len(table.optics["old"])
