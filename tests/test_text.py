import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import gaussian

import torchmra as mra

ROWS = gaussian(150, 8).numpy().round(4)
FRAME, NAMES = pd.DataFrame(ROWS), [f"beat {j}" for j in range(150)]
CLEAN = FRAME.to_csv(index=False, header=False)
LINES = CLEAN.splitlines()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "a.csv"

    def read(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return torch.cat(list(mra.ObservationFiles(path, **options))).numpy()

    return read


def with_line(number, text):
    return "\n".join([*LINES[: number - 1], text, *LINES[number:]])


@settings(max_examples=300)
@given(
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    header=st.sampled_from([True, False, [f"t{i} (µV)" for i in range(8)]]),
    index=st.sampled_from([None, range(150), NAMES]),
    title=st.sampled_from(["", "Recordings of 3 May\n", "# by hand, 1,2\n\n"]),
    trailing=st.booleans(),
)
def test_text_as_people_save_it(read, marks, encoding, end, header, index, title, trailing):
    frame = FRAME if index is None else FRAME.set_axis(index)
    text = frame.to_csv(sep=marks[0], decimal=marks[1], header=header, index=index is not None)
    text = title + text.replace("\n", marks[0] * trailing + "\n") + "\n% done\n"
    np.testing.assert_array_equal(read(text.replace("\n", end), encoding), ROWS)


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(),
        FRAME.set_axis(range(900, 0, -6)).to_csv(),
        FRAME.assign(name=NAMES).to_csv(index=False),
        FRAME.set_axis(NAMES).reset_index().to_csv(),
        FRAME.assign(label=np.arange(150) % 2).to_csv(index=False),
        FRAME.to_csv(quoting=1),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Title,,,,,,,\n,,,,,,,\n" + CLEAN,
        CLEAN.replace(",", ", "),
    ],
)
def test_other_forms_of_the_same_table(read, text):
    np.testing.assert_array_equal(read(text), ROWS)


@pytest.mark.parametrize("number", [1, 2, 140])
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1.5,2,3.1", "3 values, but other lines have 8"),
        (LINES[0] + ",4.5", "9 values"),
        ("1.5,2,3,4,abc,6,7,8", "'abc' is not a plain number"),
        ("1.5,2,3,4,,6,7,8", "empty cell"),
        ("1.5,,,,,,,", "empty cell"),
        ("1.5,2,3,4,5,6,7,", "empty cell"),
        ("NaN,2,3,4,5,6,7,8.5", "NaN"),
    ],
)
def test_a_broken_line_is_named(read, number, line, cause):
    with pytest.raises(ValueError, match=f"a.csv, line {number}\\b.*{cause}"):
        read(with_line(number, line))


def test_empty_cells_can_be_skipped(read):
    np.testing.assert_array_equal(
        read(with_line(1, "1.5,,3,4,5,6,7,8"), skip_invalid=True), ROWS[1:]
    )


def test_ambiguous_labels_are_not_guessed(read):
    times = ",".join(f"{t / 10}" for t in range(8)) + "\n" + CLEAN
    with pytest.raises(ValueError, match=r"line 1.*--header"):
        read(times)
    np.testing.assert_array_equal(read(times, header=True), ROWS)
    assert len(read(times, header=False)) == 151
    labelled = FRAME.set_axis(np.arange(150) ** 2).to_csv(header=False)
    with pytest.raises(ValueError, match="--index"):
        read(labelled)
    np.testing.assert_array_equal(read(labelled, index=True), ROWS)


def test_a_total_row_is_not_an_observation(read):
    with pytest.raises(ValueError, match=r"line 151: 'Total'"):
        read(FRAME.set_axis([*NAMES[1:], "Total"]).to_csv())


def test_thousands_separators_are_not_taken_for_decimals(read):
    with pytest.raises(ValueError, match="thousands"):
        read("1,234\t17\t2,500\n" * 5)
    with pytest.raises(ValueError, match=r"'1\.234,5'"):
        read("1,5;1.234,5;2,25\n" * 5)


@pytest.mark.parametrize("text", ["", "\n# nothing\n", "a,b,c\n"])
def test_a_file_without_numbers_is_an_error(read, text):
    with pytest.raises(ValueError, match=r"no (observations|table)"):
        read(text)
