from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from marks import examples
from support import gaussian

import torchmra as mra
from torchmra.io import Source
from torchmra.io.formats import Lines, _text
from torchmra.io.formats._dialect import Dialect
from torchmra.io.formats._lines import Notation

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


@examples(300)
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


NUMBERS = st.from_regex(r"[-+]?[0-9]{0,22}\.?[0-9]{1,22}([eE][-+]?[0-9]{1,3})?", fullmatch=True)


def parsed(lines, dialect):
    return _text._parse_plain(dialect, Lines.joined([Lines.of(list(enumerate(lines)))]))  # noqa: SLF001


@examples(100)
@given(st.lists(NUMBERS, min_size=1, max_size=30), st.integers(0, 10**6))
def test_the_compiled_reader_rounds_as_python_does(cells, seed):
    """Also next to a tie between two doubles. It may give up, but not on what programs print."""
    random = np.random.default_rng(seed)
    doubles = (random.normal(size=50) * 10.0 ** random.integers(-30, 30, 50)).tolist()
    printed = [form % x for x in doubles for form in ("%r", "%.18e", "%.6g")]
    ties = [(Decimal(x) + Decimal(np.nextafter(x, 0))) / 2 for x in doubles]
    cells = [*printed, *cells, *(f"{tie:.{digits}e}" for tie in ties for digits in (17, 18, 24))]
    values, _, is_read = parsed(cells, Dialect(Notation(","), 1, 1, (0,), None, False, (), ()))
    assert values[is_read, 0].tobytes() == np.array(list(map(float, cells)))[is_read].tobytes()
    assert is_read[: len(printed)].mean() > 0.95


CELLS = [
    "1",
    "-2.5",
    "3,5",
    "1e3",
    "1.5D1",
    ".",
    "-",
    "e",
    "nan",
    "NaNo",
    "a",
    "é",
    "\xa0",
    '"',
    "",
]


@examples(300)
@given(
    delimiter=st.sampled_from([",", ";", "\t", None]),
    comma=st.booleans(),
    columns=st.sampled_from([(1, 2), (2, 0), (0, 1, 2)]),
    rows=st.lists(
        st.lists(
            st.tuples(
                st.sampled_from(CELLS), st.sampled_from(["%s", "%s", " %s\t", '"%s"', "%s1"])
            ),
            min_size=2,
            max_size=4,
        ),
        min_size=20,
        max_size=20,
    ),
)
def test_a_line_that_the_compiled_reader_takes_reads_the_same_by_cell(
    delimiter, comma, columns, rows
):
    name = min({0, 1, 2} - set(columns), default=None)
    notation = Notation(delimiter, comma and delimiter != ",")
    dialect = Dialect(notation, 1, 3, columns, name, True, (), ())
    lines = [(delimiter or " ").join(form % cell for cell, form in row) for row in rows]
    values, names, is_read = parsed(lines, dialect)
    for row in np.flatnonzero(is_read):
        expected = _text._parse_by_cell("a", dialect, Lines.of([(1, lines[row])]))  # noqa: SLF001
        np.testing.assert_array_equal(values[row], expected[0][0])
        assert name is None or names[row] == expected[1][0]


@pytest.mark.parametrize(
    "text", [CLEAN, FRAME.set_axis(NAMES).to_csv(quoting=2), FRAME.to_csv(sep=";", decimal=",")]
)
def test_usual_files_are_not_read_by_cell(read, monkeypatch, text):
    monkeypatch.delattr(_text, "_parse_by_cell")
    np.testing.assert_array_equal(read(text), ROWS)


@pytest.mark.parametrize("piece", [1, 100, 1000])
def test_batches_count_lines_of_data_however_the_file_is_cut(tmp_path, monkeypatch, piece):
    """Checkpoints rely on it."""
    monkeypatch.setattr("torchmra.io.formats._lines._PIECE", piece)
    monkeypatch.setattr("torchmra.io._batch.BATCH_NUMBERS", 16 * 8 * 40)
    lines = [f"é{j},{line}\r\n# note\r\n" for j, line in enumerate(LINES)]
    (tmp_path / "a.csv").write_bytes("".join(lines).replace("-", "\N{MINUS SIGN}", 5).encode())
    batches = list(Source(tmp_path / "a.csv").batches())
    assert [len(batch.values) for batch in batches] == [40, 40, 40, 30]
    np.testing.assert_array_equal(torch.cat([batch.values for batch in batches]), ROWS)
    assert [name for batch in batches for name in batch.names] == [f"é{j}" for j in range(150)]
    assert [line for batch in batches for line in batch.lines] == list(range(1, 300, 2))
