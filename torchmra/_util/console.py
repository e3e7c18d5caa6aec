"""Printing that cannot fail, whatever the terminal, pipe or encoding. It must not import torch."""

import os
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO, cast


def printable(text: str, stream: TextIO | None) -> str:
    """``text`` in characters that ``stream`` can encode: "A" for "Å" if need be."""
    encoding = getattr(stream, "encoding", None) or "utf-8"

    def spelled(character: str) -> str:
        if character.encode(encoding, "ignore") != "".encode(encoding):
            return character
        plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore")
        return (plain or character.encode("ascii", "backslashreplace")).decode()

    return text if text.isascii() else "".join(map(spelled, text))


@contextmanager
def safe_printing() -> Iterator[None]:
    """Inside it, what cannot be printed is dropped, and the work goes on."""
    out, errors = _SafeStream(sys.stdout), _SafeStream(sys.stderr)
    with redirect_stdout(cast(TextIO, out)), redirect_stderr(cast(TextIO, errors)):
        try:
            yield
        finally:
            out.flush()
            errors.flush()


class _SafeStream:
    def __init__(self, stream: TextIO | None) -> None:
        """``stream`` is ``None`` in a process that was started with it closed."""
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def isatty(self) -> bool:
        return self._stream is not None and not self._stream.closed and self._stream.isatty()

    def write(self, text: str) -> int:
        if self._stream is not None:
            with self._dropping_faults(self._stream):
                self._stream.write(printable(text, self._stream))
        return len(text)

    def flush(self) -> None:
        if self._stream is not None:
            with self._dropping_faults(self._stream):
                self._stream.flush()

    @staticmethod
    @contextmanager
    def _dropping_faults(stream: TextIO) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError):
            # Python flushes once more as it exits, and a failure then would change the status.
            with suppress(OSError, ValueError, AttributeError), open(os.devnull, "w") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), stream.fileno())
