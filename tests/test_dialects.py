"""Text as programs and instruments write it, and text that is no table at all."""

import bz2
import gzip
import lzma
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from marks import examples

import torchmra as mra

ROWS = np.random.default_rng(0).normal(0.5, 1, (60, 8)).round(4)
PACKERS = {"": bytes, ".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dialects")

    def read(content, name="a.txt", **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return torch.cat(list(mra.ObservationFiles(folder / name, **options))).numpy()

    return read


def lines(rows=ROWS, between=",", cell=str, frame="%s"):
    return "".join(frame % between.join(map(cell, row)) + "\n" for row in rows)


@examples(200)
@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(20, 130), st.integers(4, 20)),
    between=st.sampled_from([",", ", ", " ", "   ", "\t"]),
    cell=st.sampled_from([str, "{:.4f}".format, "{:+.6E}".format, "{:.6e}".format, "D"]),
    frame=st.sampled_from(["%s", "%s;", "[%s]", "[%s],", "{%s}", "(%s)", "  %s ", '"[%s]"']),
    preamble=st.sampled_from(["", "Model,A 1\nPoints,1000\n", "Range,-5,5\n", "Key 1\n" * 150]),
    packer=st.sampled_from(list(PACKERS)),
)
def test_a_matrix_comes_back_from_any_dialect(
    read, seed, shape, between, cell, frame, preamble, packer
):
    rows = np.random.default_rng(seed).normal(0, 10, shape).round(4)
    write = (lambda value: f"{value:.6E}".replace("E", "D")) if cell == "D" else cell
    text = preamble + lines(rows, between, write, frame)
    np.testing.assert_array_equal(read(PACKERS[packer](text.encode()), f"a.txt{packer}"), rows)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "X = [" + lines(between=" ", frame="%s;")[:-2] + "];\n"),
        ("a.txt", "[\n" + lines(frame=" [%s],") + "]\n"),
        ("a.csv", ",signal\n" + "".join(f'{i},"{row.tolist()}"\n' for i, row in enumerate(ROWS))),
        ("a.ts", "# About\n@problemName a\n@classLabel true 1 2\n@data\n" + lines(frame="%s:2")),
        ("a.ts", "@classLabel false\n@data\n" + lines()),
        ("a.txt", lines(frame="%s:walking")),
        ("a.arff", "@relation a\n" + "@attribute t numeric\n" * 300 + "@data\n" + lines()),
        ("a.csv", "Gain" + ",10" * 7 + "\n" + ",".join("abcdefgh") + "\n" + lines()),
        ("a.csv", lines(frame="2024-01-03 12:30:01.25,%s")),
    ],
)
def test_other_programs_forms_of_the_same_table(read, name, text):
    np.testing.assert_array_equal(read(text, name), ROWS)


@pytest.mark.parametrize("frame", ["%s V", "%s # note", "x=%s", "beat: %s", "%s]", "%s|a"])
def test_an_end_sample_is_never_taken_for_a_name(read, frame):
    with pytest.raises(ValueError, match=r"column [18]\b"):
        read(lines(frame=frame))


def test_rows_that_run_over_several_lines_are_refused(read):
    with np.printoptions(linewidth=40, threshold=10**6), pytest.raises(ValueError, match="line"):
        read(str(ROWS))


@pytest.mark.parametrize(
    "preamble",
    [
        "x-axis," + ",".join(map(str, range(1, 61))) + "\nsecond" + ",Volt" * 60,
        "Model,A\nProbe" + ",10" * 60 + "\nTIME" + "".join(f",CH{i}" for i in range(60)),
    ],
)
def test_an_oscilloscopes_export(read, preamble):
    text = preamble + "\n" + lines(np.column_stack([np.arange(8) / 1000, ROWS.T]))
    np.testing.assert_array_equal(read(text, layout="columns"), ROWS)


@pytest.mark.parametrize("between", [" ", "\t"])
@pytest.mark.parametrize("form", ["({0},{1})", "{0} {2} {3}im", "{0}{2}{3}i", "({0}{2}{3}j)"])
def test_complex_numbers(read, form, between):
    def cell(z):
        return form.format(z.real, z.imag, "-" if z.imag < 0 else "+", abs(z.imag))

    rows = ROWS + 1j * ROWS[::-1]
    np.testing.assert_array_equal(read(lines(rows, between, cell)), rows)


@pytest.mark.parametrize("mark", ["--", "?", "missing"])
def test_marks_of_missing_values(read, mark):
    text = lines(between="\t").replace(str(ROWS[0, 0]), mark, 1)
    np.testing.assert_array_equal(read(text, skip_invalid=True), ROWS[1:])


def test_octaves_variables_are_kept_apart(read):
    def variable(name, rows):
        head = f"# name: {name}\n# type: matrix\n# rows: {len(rows)}\n# columns: 8\n"
        return head + lines(rows, " ", frame=" %s") + "\n\n"

    text = "# Created by Octave\n# name: fs\n# type: scalar\n360\n\n\n" + variable("X", ROWS)
    np.testing.assert_array_equal(read(text + variable("truth", ROWS[:2])), ROWS)
    with pytest.raises(ValueError, match=r"X \(60, 8\), Y \(30, 8\).*--key"):
        read(text + variable("Y", ROWS[:30]))
    np.testing.assert_array_equal(read(text + variable("Y", ROWS[:30]), key="Y"), ROWS[:30])
    with pytest.raises(ValueError, match=r"a\.mat is text"):
        read(text, "a.mat")


def test_several_channels_and_a_cut_archive_are_named(read):
    with pytest.raises(ValueError, match="several channels"):
        read("@data\n" + lines(frame="%s:1,2,3:a"), "a.ts")
    with pytest.raises(ValueError, match="truncated"):
        read(gzip.compress(lines().encode())[:-40], "a.csv.gz")


@pytest.mark.parametrize("layout", [None, "columns"])
def test_an_endless_line_is_refused_without_being_held(tmp_path, layout):
    (tmp_path / "a.csv").write_bytes(b"0.123456," * 5_000_000)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"line 1 .*8,192"):
            mra.compute_moments(mra.ObservationFiles(tmp_path / "a.csv", layout=layout))
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


PIECES = [
    *"0123456789.,;:-+eEdDij \t\n\n\r\"'#%@()[]{}|\\?=\0",
    "nan",
    "inf",
    "1e999",
    "1.5",
    "\n1,2,3",
]
PIECES += ["# name: a\n", "# type: matrix\n", "# rows: 2\n", "sep=", "label", "\x1f\x8b\x08"]


@examples(600)
@given(
    junk=st.binary(max_size=200)
    | st.lists(st.sampled_from(PIECES), max_size=80).map(lambda p: "".join(p).encode("latin-1")),
    place=st.none() | st.integers(0, 1500),
    name=st.sampled_from(["a.csv", "a.ts"]),
    layout=st.sampled_from(["rows", "columns"]),
    header=st.sampled_from([None, True, False]),
)
def test_any_bytes_give_numbers_or_a_short_error_that_names_the_file(
    read, junk, place, name, layout, header
):
    table = lines(ROWS[:25]).encode()
    content = junk if place is None else table[:place] + junk + table[place:]
    try:
        rows, message = read(content, name, layout=layout, header=header), None
    except ValueError as error:
        rows, message = None, str(error)
    if message is None:
        assert np.isfinite(rows).all()
    else:
        assert name in message
        assert len(message) < 600
