"""Public values as thin faces on inner ones, whose fields the package uses openly."""

from typing import Generic, TypeVar

_Inner = TypeVar("_Inner", covariant=True)


class Face(Generic[_Inner]):
    _inner: _Inner


def inner(face: Face[_Inner]) -> _Inner:
    """What is behind a public value. This is the one way in."""
    return face._inner  # noqa: SLF001
