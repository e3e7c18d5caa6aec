"""Every public name says what it takes and gives, and has an example that runs."""

import doctest
import inspect
import re
from dataclasses import is_dataclass

import numpy as np
import pytest
import scipy
import torch
from marks import slow

import torchmra as mra

PUBLIC = {name: getattr(mra, name) for name in dir(mra) if not name.startswith("_")}
PUBLIC |= {name: getattr(mra.actions, name) for name in mra.actions.__all__}
# Their examples repeat the fit of fit_volumes' example.
LONG = "VolumeAssignment", "VolumeResult", "assign_volumes"


def sections(value):
    parts = re.split(r"^(\w+)\n-+\n", inspect.getdoc(value) or "", flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def calls():
    """The functions, the classes that users build, and the methods that we wrote."""
    for name, value in PUBLIC.items():
        if callable(value) and (name == "CTF" or not is_dataclass(value)):
            yield name, value
        for member, method in inspect.getmembers(value, inspect.isroutine):
            is_ours = (getattr(method, "__module__", None) or "").startswith("torchmra")
            is_public = not member.startswith("_") and member != "extra_repr"
            if inspect.isclass(value) and is_ours and is_public:
                yield f"{name}.{member}", method


def test_every_argument_and_result_is_described():
    faults = []
    for name, call in calls():
        signature, found = inspect.signature(call), sections(call)
        heads = re.findall(r"^(\w[\w, ]*?)(?: : .*)?$", found.get("Parameters", ""), re.MULTILINE)
        described = {word for head in heads for word in head.split(", ")}
        if described != set(signature.parameters) - {"self"}:
            faults.append((name, described ^ set(signature.parameters) - {"self"}))
        if signature.return_annotation not in (None, signature.empty) and "Returns" not in found:
            faults.append((name, "Returns"))
    assert faults == []


@pytest.mark.parametrize("name", [slow(name) if name in LONG else name for name in PUBLIC])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"mra": mra, "np": np, "scipy": scipy, "torch": torch}
    text = sections(PUBLIC[name])["Examples"]
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted
    assert not failed
