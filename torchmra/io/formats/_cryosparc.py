"""cryoSPARC's ``.cs`` and ``.csg`` files, as the table in RELION's terms that says the same."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..._util.checks import Array
from ._faults import Unreadable, diagnosed
from ._numpy import npy_header
from ._particle_table import ParticleTable
from ._star import quoted, text, words
from ._stored import raw_array

_Fields: TypeAlias = dict[str, Array]

_DEGREES = 180 / np.pi
# Each field's label in a STAR file, and the factor between their units.
_OPTICS = {
    "blob/psize_A": ("rlnImagePixelSize", 1.0),
    "ctf/accel_kv": ("rlnVoltage", 1.0),
    "ctf/cs_mm": ("rlnSphericalAberration", 1.0),
    "ctf/amp_contrast": ("rlnAmplitudeContrast", 1.0),
}
_OF_PARTICLES = {
    "ctf/df1_A": ("rlnDefocusU", 1.0),
    "ctf/df2_A": ("rlnDefocusV", 1.0),
    "ctf/df_angle_rad": ("rlnDefocusAngle", _DEGREES),
    "ctf/phase_shift_rad": ("rlnPhaseShift", _DEGREES),
    "ctf/bfactor": ("rlnCtfBfactor", 1.0),
}
# The table says exactly what these do. Every other field also gets a column of its own.
_TRANSLATED = {
    *_OPTICS, *_OF_PARTICLES, "blob/path", "blob/idx", "blob/shape", "location/micrograph_path",
}  # fmt: skip
_NEEDED = {"blob/path", "blob/idx", "ctf/df1_A"}


def read_cs(path: Path, passthroughs: Sequence[Path] = ()) -> ParticleTable:
    """Fields that the file lacks come from ``passthroughs``, or else from those beside it."""
    fields, used = _fields(path), list(passthroughs)
    for other in passthroughs:
        fields = _rows_for(fields["uid"], path, other) | fields
    for other in () if passthroughs else sorted(set(path.parent.glob("*passthrough*.cs")) - {path}):
        # An unnamed file may be another output's, so its faults count only if it is needed.
        with suppress(*(Unreadable, OSError) if fields.keys() >= _NEEDED else (), _OtherParticles):
            more = _rows_for(fields["uid"], path, other)
            if more.keys() - fields.keys():
                fields, used = more | fields, [*used, other]
    return _table(path, fields, used)


def read_csg(path: Path) -> ParticleTable:
    """A group of results: it names the ``.cs`` file that holds each, such as ``blob``."""
    files = _listed_files(path)
    shortest = min(dict.fromkeys(files.values()), key=lambda file: len(_fields(file)["uid"]))
    uids, fields = _fields(shortest)["uid"], {}
    for file in dict.fromkeys(files.values()):
        for name, values in _rows_for(uids, shortest, file).items():
            if name not in fields or files.get(name.partition("/")[0]) == file:
                fields[name] = values
    return _table(path, fields, list(dict.fromkeys(files.values())))


def lists_images(path: Path) -> bool:
    """Whether a ``.cs`` or ``.csg`` file may be of particles, and not of a map or of classes."""
    try:
        if path.suffix.lower() == ".csg":
            return set(_listed_files(path)) > {"blob"}
        names = _fields(path).keys()
        has_images = "blob/idx" in names and "blob/res_A" not in names
        return has_images or any(name.startswith("alignments") for name in names)
    except (Unreadable, OSError):
        return True  # Reading it says what is wrong.


class _OtherParticles(ValueError):
    """Two files do not list the same particles."""


def _listed_files(path: Path) -> dict[str, Path]:
    import yaml

    with diagnosed(path):
        group = yaml.safe_load(path.read_bytes())
    try:
        # A leading ">" marks a path that starts from the file's own folder.
        files = {
            k: path.parent / entry["metafile"].lstrip(">") for k, entry in group["results"].items()
        }
    except (TypeError, KeyError, AttributeError):
        files = {}
    if not files:
        raise Unreadable(f"{path} lists no results with a metafile; give the .cs file itself.")
    for file in files.values():
        if not file.is_file():
            raise FileNotFoundError(f"{path} lists {file}, which is missing; copy it there too.")
    return files


def _fields(path: Path) -> _Fields:
    with diagnosed(path), path.open("rb") as file:
        array = npy_header(file, path)
    names = array.dtype.names or ()
    if len(array.shape) != 1 or "uid" not in names:
        raise Unreadable(f"{path} is a NumPy array, but has no field uid as cryoSPARC's tables do.")
    if array.dtype.hasobject:
        raise Unreadable(
            f"{path} holds Python objects, whose loading could run code. Save it with "
            "Dataset.save of cryosparc-tools, or with strings of a fixed length."
        )
    if (fault := raw_array(array, path.stat().st_size).fault) is not None:
        raise Unreadable(f"{path} {fault}.")
    if not array.shape[0]:
        raise Unreadable(f"{path} lists no particle; check how it was written.")
    records = array[:]
    return {name: records[name] for name in names}


def _rows_for(uids: Array, path: Path, other: Path) -> _Fields:
    """The rows of ``other`` with the ``uids`` of ``path``."""
    fields = _fields(other)
    if not np.array_equal(fields["uid"], uids):
        order = fields["uid"].argsort()
        rows = order[np.searchsorted(fields["uid"], uids, sorter=order).clip(max=len(order) - 1)]
        if not np.array_equal(fields["uid"][rows], uids):
            raise _OtherParticles(
                f"{other} lacks particles of {path}, so it is not its passthrough. Give one "
                "file of particles, and at most its own passthrough."
            )
        fields = {name: values[rows] for name, values in fields.items()}
    return fields


def _table(path: Path, fields: _Fields, companions: list[Path]) -> ParticleTable:
    if not fields.keys() >= {"blob/path", "blob/idx"}:
        raise ValueError(
            f"{path} does not say where its images are (blob/path), and no passthrough file beside "
            "it does. Name that file too, or export the particles from cryoSPARC."
        )
    places = zip(fields["blob/idx"].tolist(), _names(fields["blob/path"]), strict=True)
    columns = {"rlnImageName": np.array([quoted(f"{i + 1:06d}@{name}") for i, name in places], "S")}
    columns |= _converted(fields, _OF_PARTICLES) | _locations(fields) | _poses(fields)
    if "ctf/exp_group_id" in fields:
        columns["rlnOpticsGroup"] = words(fields["ctf/exp_group_id"].astype(int) + 1, "%d")
    # The sign of RELION's white particles is -1. It turns black ones over by their CTF's scale.
    if "blob/sign" in fields and (fields["blob/sign"] > 0).any():
        columns["rlnCtfScalefactor"] = np.where(fields["blob/sign"] > 0, b"-1", b"1")
    for name, values in fields.items():
        if name not in _TRANSLATED:
            is_text = values.dtype.kind in "SU"
            columns[re.sub(r"\W", "_", f"cs/{name}")] = _quoted(values) if is_text else values
    optics = _converted(fields, _OPTICS) | _beam_tilts(fields)
    if "blob/shape" in fields:
        optics["rlnImageSize"] = words(fields["blob/shape"][:, 0], "%d")
    return ParticleTable(path, columns, companions=tuple(companions), added_optics=optics)


def _converted(fields: _Fields, labels: dict[str, tuple[str, float]]) -> _Fields:
    found = ((fields[name], *label) for name, label in labels.items() if name in fields)
    return {label: words(values * factor, "%.7g") for values, label, factor in found}


def _names(paths: Array) -> list[str]:
    """An exported file marks its paths with a leading ">"."""
    return [(name if isinstance(name, str) else text(name)).lstrip(">") for name in paths.tolist()]


def _quoted(paths: Array) -> Array:
    return np.array([quoted(name) for name in _names(paths)], "S")


def _locations(fields: _Fields) -> _Fields:
    """The coordinates are in the pixels of the micrographs that cryoSPARC read."""
    columns = {}
    if "location/micrograph_path" in fields:
        columns["rlnMicrographName"] = _quoted(fields["location/micrograph_path"])
    for axis, place in (("x", 1), ("y", 0)):
        if fields.keys() >= {name := f"location/center_{axis}_frac", "location/micrograph_shape"}:
            pixels = fields[name].astype(float) * fields["location/micrograph_shape"][:, place]
            columns[f"rlnCoordinate{axis.upper()}"] = words(pixels, "%.3f")
    return columns


def _poses(fields: _Fields) -> _Fields:
    columns = {}
    for job in ("alignments2D", "alignments3D"):
        # Shifts are in the pixels of the job that found them.
        sizes = fields.get(f"{job}/psize_A", fields.get("blob/psize_A"))
        if f"{job}/shift" in fields and sizes is not None:
            for axis, origins in zip("XY", fields[f"{job}/shift"].T * sizes, strict=True):
                columns[f"rlnOrigin{axis}Angst"] = words(origins, "%.7g")
    if "alignments3D/pose" in fields:
        from scipy.spatial.transform import Rotation

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Gimbal lock")
            rotations = Rotation.from_rotvec(
                np.nan_to_num(fields["alignments3D/pose"].astype(float))
            )
            angles = rotations.as_euler("ZYZ", degrees=True).T
        for name, angle in zip(("Rot", "Tilt", "Psi"), angles, strict=True):
            columns[f"rlnAngle{name}"] = words(angle, "%.4f")
    if "alignments3D/split" in fields and fields["alignments3D/split"].any():
        columns["rlnRandomSubset"] = words(fields["alignments3D/split"].astype(int) + 1, "%d")
    return columns


def _beam_tilts(fields: _Fields) -> _Fields:
    """cryoSPARC keeps the sine of the tilt times the spherical aberration, in ångström."""
    if not fields.keys() >= {"ctf/tilt_A", "ctf/cs_mm"} or not fields["ctf/tilt_A"].any():
        return {}
    aberrations = 1e7 * fields["ctf/cs_mm"].astype(float)
    sines = fields["ctf/tilt_A"].T / np.where(aberrations > 0, aberrations, np.inf)
    x, y = (words(1e3 * np.arcsin(sine.clip(-1, 1)), "%.7g") for sine in sines)
    return {"rlnBeamTiltX": x, "rlnBeamTiltY": y}
