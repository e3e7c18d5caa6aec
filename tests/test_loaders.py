"""Datasets, loaders and streams, whose items come in many shapes."""

import glob
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from marks import examples
from support import gaussian
from torch.utils import data
from torch.utils.data import (
    DataLoader,
    IterableDataset,
    Subset,
    TensorDataset,
    default_collate,
    get_worker_info,
)

import torchmra as mra
from torchmra.io import Source

ROWS = gaussian(60, 8)
Record = namedtuple("Record", ["number", "x"])
SAMPLES = {
    "row": lambda i, x: x,
    "array": lambda i, x: x.numpy(),
    "list": lambda i, x: x.tolist(),
    "list, label": lambda i, x: (x.tolist(), i % 3),
    "channel first": lambda i, x: x[None],
    "channel last": lambda i, x: x[:, None],
    "x, label": lambda i, x: (x, i % 3),
    "index, x": lambda i, x: (i, x),
    "index, x, label": lambda i, x: (i, x, i % 3),
    "name, x": lambda i, x: (f"beat {i}", x),
    "x, clean": lambda i, x: (x, 0 * x),
    "x, clean, mask": lambda i, x: (x, 0 * x, 0 * x + 1),
    "named tuple": Record,
    "dict": lambda i, x: {"label": i % 3, "name": "a", "x": x},
    "dict of a list": lambda i, x: {"x": x.tolist()},
}


def read(source, ndim=1):
    return torch.cat([batch.values for batch in Source(source, ndim).batches()])


@examples(300)
@given(
    form=st.sampled_from(list(SAMPLES)),
    size=st.sampled_from([1, 2, 3, 8, 29, 59]),
    way=st.sampled_from(["dataset", "unbatched", "collated", "gathered"]),
)
def test_every_form_of_item_gives_the_same_rows(form, size, way):
    data = Subset([SAMPLES[form](i, x) for i, x in enumerate(ROWS)], range(60))
    source = {
        "dataset": data,
        "unbatched": DataLoader(data, None),
        "collated": DataLoader(data, size),
        "gathered": DataLoader(data, size, collate_fn=list),
    }[way]
    torch.testing.assert_close(read(source), ROWS)


@pytest.mark.parametrize(
    "make",
    [
        lambda: TensorDataset(torch.arange(60), ROWS),
        lambda: zip(ROWS, 0 * ROWS, 0 * ROWS, strict=True),
        lambda: ((torch.arange(10), part) for part in ROWS.split(10)),
        lambda: ((part, 0 * part, 0 * part) for part in ROWS.split(10)),
        lambda: (list(part) for part in ROWS.split(29)),
        lambda: (tuple(part) for part in ROWS.split(29)),
        lambda: (part.tolist() for part in ROWS.split(2)),
        lambda: ROWS[:, None],
        lambda: ROWS[..., None].numpy(),
    ],
)
def test_other_streams_of_the_same_rows(make):
    torch.testing.assert_close(read(make()), ROWS)


def test_images_with_a_channel_or_as_lists():
    stack = gaussian(12, 4, 4)
    for source in (stack[:, None], DataLoader(stack[..., None], 4), DataLoader(stack.tolist(), 4)):
        torch.testing.assert_close(read(source, 2), stack)


def test_rival_parts_take_a_key():
    dicts = [{"clean": 0 * x, "noisy": x} for x in ROWS]
    triples = [(0 * x, x, 0 * x) for x in ROWS]
    for source, key in ((DataLoader(dicts, 7), "noisy"), (dicts, "noisy"), (triples, 1)):
        with pytest.raises(ValueError, match="ObservationItems"):
            read(source)
        torch.testing.assert_close(read(mra.ObservationItems(source, key)), ROWS)
    with pytest.raises(ValueError, match=r"no part 'x'.*'clean', 'noisy'"):
        read(mra.ObservationItems(dicts, "x"))
    with pytest.raises(ValueError, match="only once"):
        mra.em(mra.ObservationItems(iter(dicts), "noisy"), 1)


def test_items_that_may_mislead_are_refused():
    with pytest.raises(ValueError, match="as labels are"):
        read(DataLoader(TensorDataset(torch.eye(3).repeat(20, 1), ROWS), 10))
    with pytest.raises(ValueError, match="transposed"):
        read(DataLoader(ROWS.tolist(), 10, collate_fn=lambda rows: default_collate(rows)))


def test_a_pair_that_may_be_a_batch_names_what_is_left_out(caplog):
    assert len(read([list(pair) for pair in ROWS.split(2)])) == 30
    assert "all but the first" in caplog.text


class Stream(IterableDataset):
    def __init__(self, splits):
        self.splits = splits

    def __iter__(self):
        worker = get_worker_info()
        if self.splits:
            return iter(ROWS[worker.id :: worker.num_workers])
        return iter(ROWS[torch.randperm(60)])


def test_a_stream_that_every_worker_repeats_gets_a_warning():
    with pytest.warns(UserWarning, match="2 workers"):
        mra.compute_moments(DataLoader(Stream(splits=False), 10, num_workers=2))
    assert mra.compute_moments(DataLoader(Stream(splits=True), 10, num_workers=2)).count == 60


def test_searches_for_files_are_sources(tmp_path):
    for name, part in zip("bca", ROWS.roll(-20, 0).split(20), strict=True):
        np.save(tmp_path / f"{name}.npy", part)
    for search in (tmp_path.glob("*.npy"), tmp_path.iterdir(), glob.iglob(f"{tmp_path}/*")):  # noqa: PTH207
        torch.testing.assert_close(read(search), ROWS)
    assert mra.fit(tmp_path.rglob("*.npy"), 1, refine=True, seed=0).count == 60
    with pytest.raises(FileNotFoundError, match="no file"):
        mra.compute_moments(tmp_path.glob("*.csv"))
    with pytest.raises(TypeError, match="sorted"):
        mra.compute_moments(path for path in tmp_path.iterdir())


# Loaders whose batches are taken whole.

NUMBERED = torch.arange(23.0)[:, None] + torch.zeros(4)
DATASETS = {
    "tensors": lambda: data.TensorDataset(torch.arange(23), NUMBERED),
    "tensor": lambda: NUMBERED,
    "array": NUMBERED.numpy,
    "synthetic": lambda: mra.SyntheticDataset(gaussian(2, 4000), 23, 1.0, seed=0),
    "subsets": lambda: data.Subset(data.Subset(NUMBERED, range(22, 2, -1)), [7, 1, 1, *range(9)]),
}
ORDERS = {
    "plain": lambda n, size, drop: {"batch_size": size, "drop_last": drop},
    "shuffled": lambda n, size, drop: {"batch_size": size, "drop_last": drop, "shuffle": True},
    "seeded": lambda n, size, drop: {
        "batch_size": size,
        "shuffle": True,
        "generator": torch.Generator().manual_seed(1),
    },
    "weighted": lambda n, size, drop: {
        "batch_size": size,
        "sampler": data.WeightedRandomSampler(range(n), 31),
    },
    "short": lambda n, size, drop: {
        "batch_size": size,
        "sampler": data.SequentialSampler(range(9)),
    },
    "batches": lambda n, size, drop: {"batch_sampler": [[5, 2], [-1], [0, 3, 3]]},
}


def rows_read(source):
    return torch.cat([batch.values for batch in Source(source).batches()])


@examples(120)
@given(*map(st.sampled_from, (list(DATASETS), list(ORDERS))), st.integers(1, 12), st.booleans())
def test_whole_batches_are_the_loaders_own_rows_in_its_own_order(kind, order, size, drop):
    def two_passes(read):
        dataset = DATASETS[kind]()
        loader = data.DataLoader(dataset, **ORDERS[order](len(dataset), size, drop))
        with torch.random.fork_rng():
            torch.manual_seed(0)
            return torch.cat([read(loader), read(loader)])

    def iterated(loader):
        return torch.cat([batch[1] if kind == "tensors" else batch for batch in loader])

    assert torch.equal(two_passes(rows_read), two_passes(iterated))


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("kind", ["tensors", "synthetic"])
def test_no_row_is_fetched_by_itself(monkeypatch, kind, shuffle):
    dataset = DATASETS[kind]()
    monkeypatch.delattr(type(dataset), "__getitem__")
    loader = data.DataLoader(dataset, 5, shuffle)
    assert len(rows_read(loader)) == 23
    if kind == "tensors":
        assert len(rows_read(mra.ObservationItems(loader, 1))) == 23


@pytest.mark.parametrize(
    "indices",
    [np.arange(23)[::-2], torch.arange(5), [-1, 4], pd.Series([4, 9, 2], [2, 0, 1]), np.c_[[3, 1]]],
)
def test_a_subset_may_have_any_indices(indices):
    loader = data.DataLoader(data.Subset(NUMBERED, indices), 2)
    assert torch.equal(rows_read(loader), torch.cat(list(loader)).view(-1, 4))


def test_a_users_own_code_is_never_passed_over():
    def doubling(base, *arguments):
        class Doubled(base):
            def __getitem__(self, index):
                item = super().__getitem__(index)
                return 2 * (item[0] if isinstance(item, tuple) else item)

        return data.DataLoader(Doubled(*arguments), 5)

    class Doubling(data.DataLoader):
        def __iter__(self):
            return (2 * batch for batch in super().__iter__())

    for loader in (
        doubling(data.TensorDataset, NUMBERED),
        doubling(mra.SyntheticDataset, gaussian(1, 4), 23, 1.0),
        Doubling(NUMBERED, 5),
        data.DataLoader(NUMBERED, 5, collate_fn=lambda rows: 2 * torch.stack(rows)),
    ):
        assert torch.equal(rows_read(loader), torch.cat(list(loader)))
