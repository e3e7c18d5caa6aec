"""Columns and lines that are not samples, in text, DataFrames, Parquet and plain arrays."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from marks import examples

import torchmra as mra

N, L = 60, 8
RANDOM = np.random.default_rng(0)
ROWS = RANDOM.normal(0.5, 1, (N, L)).round(4)
FRAME = pd.DataFrame(ROWS, columns=[f"t{j}" for j in range(L)])
NOT_SAMPLES = {
    "classes": np.arange(N) % 3 + 1,
    "two signs": RANDOM.choice([-1.0, 1.0], N),
    "sorted classes": np.arange(N) // 40,
    "doses": RANDOM.choice([0.1, 0.35, 0.9], N),
    "one class": np.zeros(N),
    "ids": RANDOM.permutation(9000)[:N] + 1000,
    "timestamps": 1.6e9 + RANDOM.random(N).cumsum().round(3),
    "shuffled timestamps": 1.6e9 + RANDOM.uniform(0, 1e5, N).round(3),
    "rounded times": (np.arange(N) / 360).round(3),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


def read(path, **options):
    return torch.cat(list(mra.ObservationFiles(path, **options))).numpy()


def saved(path, values):
    if path.suffix == ".npy":
        np.save(path, values)
    elif path.suffix == ".parquet":
        pd.DataFrame(values).rename(columns=str).to_parquet(path)
    else:
        np.savetxt(path, values, "%.14g", "\t")
    return path


def assert_holds(source, rows=ROWS):
    found, expected = mra.compute_moments(source), mra.compute_moments(rows)
    assert (found.count, found.L) == rows.shape
    torch.testing.assert_close(found.bispectrum, expected.bispectrum)


@pytest.mark.parametrize("name", ["a.tsv", "a.npy", "a.parquet"])
@pytest.mark.parametrize("place", [0, L])
@pytest.mark.parametrize("kind", NOT_SAMPLES)
def test_an_untitled_column_is_asked_about_and_the_advice_works(folder, name, place, kind):
    path = saved(folder / name, np.insert(ROWS, place, NOT_SAMPLES[kind], 1))
    with pytest.raises(ValueError, match=f"column {place + 1}\\b") as error:
        read(path)
    without, whole = re.findall(r"--columns ([\d-]+)", str(error.value))
    np.testing.assert_array_equal(read(path, columns=without), ROWS)
    assert read(path, columns=whole).shape == (N, L + 1)


@pytest.mark.parametrize("kind", NOT_SAMPLES)
def test_a_column_that_is_odd_in_title_and_values_is_left_out_and_named(folder, caplog, kind):
    for frame in (FRAME.assign(extra=NOT_SAMPLES[kind]), FRAME.assign(extra=0, name="a")):
        frame.to_csv(folder / "a.csv")
        frame.to_parquet(folder / "a.parquet")
        for source in (frame, folder / "a.csv", folder / "a.parquet"):
            caplog.clear()
            assert_holds(source)
            assert "'extra'" in caplog.text


@pytest.mark.parametrize(
    "frame",
    [
        FRAME.reset_index(names="Unnamed: 0"),
        FRAME.set_axis(pd.MultiIndex.from_product([range(6), range(10)], names=["a", "b"])),
        FRAME.set_axis(pd.date_range("2020", periods=N, freq="s")),
        FRAME.convert_dtypes(),
        FRAME.set_axis(pd.MultiIndex.from_product([[1, 2], range(4)]), axis=1),
        FRAME.set_axis(pd.date_range("2020", periods=N).strftime("%d.%m.%Y")),
        FRAME.set_axis(400 * 1.08 ** np.arange(L), axis=1),
        pd.concat([FRAME.iloc[:, :4], FRAME.assign(label=1).label, FRAME.iloc[:, 4:]], axis=1),
    ],
)
def test_what_pandas_writes_comes_back(folder, frame):
    frame.to_csv(folder / "a.csv")
    assert_holds(folder / "a.csv")
    assert_holds(frame)
    assert_holds(iter([frame[:30], frame[30:]]))


def test_a_title_alone_raises_a_question(folder):
    frame = FRAME.assign(snr=ROWS[::-1, 0])
    frame.to_csv(folder / "a.csv", index=False)
    for source in (frame, folder / "a.csv"):
        with pytest.raises(ValueError, match=r"column 9 \('snr'\)"):
            mra.compute_moments(source)


def test_numbers_held_as_text_are_not_dropped_as_names():
    with pytest.raises(ValueError, match=r"'t7'.*to_numeric"):
        mra.compute_moments(FRAME.astype({"t7": str}))


def test_labels_are_found_in_whole_numbers_and_late_in_a_file(folder):
    counts = RANDOM.integers(0, 1000, (N, L))
    with pytest.raises(ValueError, match=r"column 1 .*only 3 values"):
        read(saved(folder / "a.tsv", np.column_stack([NOT_SAMPLES["classes"], counts])))
    padded = np.pad(RANDOM.random((400, L)).round(3), ((0, 0), (0, 2)))
    with pytest.raises(ValueError, match="column 11"):
        read(saved(folder / "a.tsv", np.column_stack([padded, np.arange(400) // 300])))


@examples(150)
@given(
    seed=st.integers(0, 10**6),
    count=st.integers(16, 150),
    length=st.integers(2, 16),
    kind=st.sampled_from(
        ["bits", "digits", "counts", "peak", "whole peak", "window", "ramp", "drift"]
    ),
)
def test_true_samples_are_read_whole(folder, seed, count, length, kind):
    random, shape = np.random.default_rng(seed), (count, length)
    noise, peak = random.normal(size=shape), 500 * (np.arange(length) == seed % length)
    shifted = (np.arange(length) + random.integers(length, size=(count, 1))) % length
    rows = {
        "bits": random.integers(0, 2, shape),
        "digits": random.integers(-9, 10, shape),
        "counts": random.poisson(3, shape),
        "peak": noise + peak * random.uniform(0.5, 1.5, (count, 1)),
        "whole peak": random.poisson(3 + peak, shape),
        "window": np.pad(noise, ((0, 0), (2, 2))),
        "drift": noise / 100 + np.arange(count)[:, None] / 3,
        "ramp": shifted + noise / 2,
    }[kind].round(4)
    # Two or three samples can spell 0, 1, 2 by chance, which is how pandas writes a header.
    header = False if length < 4 else None
    for name in ("a.tsv", "a.npy"):
        found = read(saved(folder / name, rows), layout="rows", header=header)
        np.testing.assert_array_equal(found, rows)


@pytest.mark.parametrize(
    "line", [400 * 1.08 ** np.arange(L), (np.arange(L) / 360).round(3), np.arange(L) % 3 + 1]
)
def test_a_first_line_unlike_the_rest_is_asked_about(folder, line):
    path = saved(folder / "a.tsv", np.vstack([line, ROWS]))
    with pytest.raises(ValueError, match=r"line 1.*--header"):
        read(path)
    np.testing.assert_array_equal(read(path, header=True), ROWS)


def test_a_second_line_of_labels_or_a_last_one_is_asked_about(folder):
    labels = NOT_SAMPLES["classes"]
    with pytest.raises(ValueError, match=r"line 2.*header too"):
        read(saved(folder / "a.tsv", np.vstack([labels[:L], labels[1 : L + 1], ROWS])), header=True)
    with pytest.raises(ValueError, match="last line"):
        read(saved(folder / "a.tsv", np.vstack([ROWS.T, labels])), layout="columns")


def test_aligned_signals_may_end_in_a_constant(folder):
    times = np.linspace(0, 1, 16)
    decays = np.exp(-times * RANDOM.uniform(1, 5, (N, 1)))
    for rows in (decays, 1 - decays, np.pad(ROWS, ((0, 0), (0, 3)), constant_values=-0.53)):
        assert read(saved(folder / "a.tsv", rows)).shape == rows.shape


def test_an_axis_in_an_array_is_asked_about(folder):
    path = saved(folder / "a.npy", np.column_stack([np.linspace(0, 1, L), ROWS.T]))
    with pytest.raises(ValueError, match=r"axis.*--no-header"):
        read(path, layout="columns")
    assert len(read(path, layout="columns", header=False)) == N + 1


@pytest.mark.parametrize(
    "columns",
    ["2-9", "2-5,6,7-9", "t0:t7", slice(1, -1), range(1, 9), list(FRAME), np.arange(-9, -1)],
)
def test_columns_can_be_chosen(folder, columns):
    FRAME.assign(snr=0.5).to_csv(folder / "a.csv")
    np.testing.assert_array_equal(read(folder / "a.csv", columns=columns), ROWS)


@pytest.mark.parametrize("columns", ["0-3", "2-99", "t9", "2,2", "5-3", "", [10], slice(4, 2)])
def test_a_wrong_choice_of_columns_is_an_error(folder, columns):
    FRAME.to_csv(folder / "a.csv")
    with pytest.raises(ValueError, match="--columns"):
        read(folder / "a.csv", columns=columns)


def test_the_command_names_what_it_leaves_out(run, caplog):
    FRAME.assign(label=1).to_csv("a.csv")
    status, out, errors = run("moments", "a.csv", "--out", "a.npz")
    assert (status, errors, caplog.text) == (0, "", "")
    assert "Left out column 1 as an index, column 10 ('label') as labels" in out
    assert run("moments", "a.csv", "--out", "a.npz", "--columns", "2-5")[0] == 1
    assert "L = 4" in run("moments", "a.csv", "--out", "b.npz", "--columns", "2-5")[1]


def test_parquet_lists_and_many_batches(folder, monkeypatch):
    monkeypatch.setattr("torchmra.io._batch.BATCH_NUMBERS", 200)
    monkeypatch.setattr("torchmra.io.formats._parquet._ROWS_AT_ONCE", 7)
    pd.DataFrame({"beat": list(ROWS), "label": 1}).to_parquet(folder / "a.parquet")
    np.testing.assert_array_equal(read(folder / "a.parquet"), ROWS)
    FRAME.set_axis(NOT_SAMPLES["ids"]).to_parquet(folder / "a.parquet")
    np.testing.assert_array_equal(read(folder / "a.parquet"), ROWS)
    np.testing.assert_array_equal(read(folder / "a.parquet", layout="columns"), ROWS.T)
    pd.DataFrame({"beat": [*ROWS, ROWS[0, :5]]}).to_parquet(folder / "a.parquet")
    with pytest.raises(ValueError, match="different lengths"):
        read(folder / "a.parquet")


SERIES = pd.DataFrame(ROWS, columns=[f"meter_{j}" for j in range(L)])
DAYS = pd.date_range("2020-01-20", periods=N)


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS.strftime("%d/%m/%Y"),
        DAYS.strftime("%d-%b-%Y"),
        pd.bdate_range("2020", periods=N),
        pd.date_range("2020", periods=N, freq="MS").strftime("%Y-%m"),
        pd.date_range("2020", periods=N, freq="30min").strftime("%H:%M:%S"),
        pd.Index(np.arange(N), name="Time (s)"),
        pd.Index(np.arange(N) / 250),
    ],
)
def test_evenly_spaced_times_down_a_table_raise_the_question_of_its_layout(folder, times):
    SERIES.set_axis(times).to_csv(path := folder / "a.csv")
    with pytest.raises(ValueError, match=r"column 1.* evenly spaced.*--layout columns"):
        read(path)
    np.testing.assert_array_equal(read(path, layout="columns"), ROWS.T)
    np.testing.assert_array_equal(read(path, layout="rows"), ROWS)


def test_an_index_of_times_does_so_in_binary_tables_and_uneven_times_do_not(folder):
    SERIES.set_axis(DAYS).to_parquet(folder / "a.parquet")
    SERIES.set_axis(DAYS).to_hdf(folder / "times.h5", key="a")
    for name in ("a.parquet", "times.h5"):
        with pytest.raises(ValueError, match=r"its index .*--layout columns"):
            read(folder / name)
    seconds = pd.to_timedelta(np.random.default_rng(0).exponential(60, N).cumsum(), "s")
    SERIES.set_axis(DAYS[0] + seconds).to_csv(folder / "a.csv")
    np.testing.assert_array_equal(read(folder / "a.csv"), ROWS)


@pytest.mark.parametrize("order", [["id", "time"], ["time", "id"]])
@pytest.mark.parametrize("names", [int, "beat {}".format])
@pytest.mark.parametrize("rows", [ROWS, ROWS.reshape(4, 120)], ids=["short", "long"])
def test_the_long_format_gets_advice_that_works(folder, order, names, rows):
    wide = pd.DataFrame(rows).rename(index=names).rename_axis(index="id", columns="time")
    long = wide.stack().rename("value").reset_index().sort_values(order)
    long.to_csv(folder / "a.csv", index=names is not int)
    with pytest.raises(ValueError, match="long format") as error:
        read(folder / "a.csv", layout="rows")
    [call] = re.findall(r"pivot\(.*?\)", str(error.value))
    assert eval(f"long.{call}", {"long": long}).loc[wide.index].equals(wide)
