"""The public surface as plain data: names, signatures, flags and config keys.

Run on a release, this file prints that release's record for ``tests/formats/``.
"""

import argparse
import inspect
import json
from dataclasses import asdict, fields, is_dataclass

import torchmra as mra
from torchmra.cli._parser import build_parser
from torchmra.sweep._config import Config


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed
    ]


def members(kind):
    """Those of our own classes, not of torch's."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchmra")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    if is_dataclass(kind):
        names |= {field.name for field in fields(kind) if not field.name.startswith("_")}
    return sorted(names)


def surface():
    calls, attributes = {}, []
    for name in mra.__all__:
        value = getattr(mra, name)
        attributes.append(name)
        # Moments are not made by calling their class.
        if callable(value) and name not in ("Moments", "ImageMoments"):
            calls[name] = parameters(value)
        for member in members(value) if inspect.isclass(value) else ():
            attributes.append(f"{name}.{member}")
            if inspect.isroutine(method := getattr(value, member, None)):
                calls[f"{name}.{member}"] = parameters(method)
    actions = build_parser()._actions  # noqa: SLF001
    [commands] = [a.choices for a in actions if isinstance(a.choices, dict)]
    flags = {
        f"{command} {flag}": [action.nargs, repr(action.default), sorted(action.choices or [])]
        for command, parser in commands.items()
        for action in parser._actions  # noqa: SLF001
        for flag in action.option_strings or [action.dest]
        if action.default is not argparse.SUPPRESS
    }
    keys = {}
    for group, values in asdict(Config()).items():
        own = values.items() if isinstance(values, dict) else [("", values)]
        keys |= {f"{group}.{key}".rstrip("."): repr(value) for key, value in own}
    return {"attributes": attributes, "calls": calls, "flags": flags, "keys": keys}


if __name__ == "__main__":
    parts = [
        f'"{part}": ' + json.dumps(values).replace("]], ", "]],\n  ")
        for part, values in surface().items()
    ]
    print("{" + ",\n".join(parts) + "}")
