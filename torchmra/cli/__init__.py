"""The ``torchmra`` command."""

import gc
import logging
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

from .._util.console import safe_printing
from ._parser import build_parser

_INTERRUPTED = 130
# Where each command's function is. They import torch, which takes longer than all the rest.
_MODULES = {
    "demo": "._commands",
    "fit": "._commands",
    "report": "._commands",
    "moments": "._moments",
    "images": "._images",
    "volumes": "._volumes",
}


@safe_printing()
def main(arguments: Sequence[str] | None = None, *, settings: object = None) -> int:
    """Run one command and return its exit status; a user's mistake is reported in one line.

    Tests can give ``settings`` for the pipeline of ``images`` or of ``volumes``.
    """
    words = list(sys.argv[1:] if arguments is None else arguments)
    # The commands say themselves what they left out.
    logger = logging.getLogger("torchmra")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if words[:1] == ["sweep"]:
                from ..sweep import sweep

                return sweep(words[1:])
            options = build_parser().parse_args(words, Namespace(settings=settings))
            _load(options.command, owns_process=arguments is None)(options)
    except KeyboardInterrupt:
        print("torchmra: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except (ValueError, TypeError, OSError, MemoryError) as error:
        cause = error.strerror if isinstance(error, OSError) and not error.filename else None
        message = " ".join((cause or str(error) or "Out of memory.").split())
        print(f"torchmra: error: {message}", file=sys.stderr)
        return 1
    except ModuleNotFoundError as error:
        remedy = "install torchmra with its dependencies, by pip install . in its folder"
        print(f"torchmra: error: This needs {error.name}; {remedy}.", file=sys.stderr)
        return 1
    finally:
        logger.disabled = was_disabled
        if arguments is None:
            gc.freeze()  # As in _load: the process is about to end.
    return 0


def _load(command: str, owns_process: bool) -> Callable[[Namespace], None]:
    """Searching the libraries' objects for garbage would take a quarter of a small fit's time."""
    if owns_process:
        gc.disable()
    run: Callable[[Namespace], None] = getattr(import_module(_MODULES[command], __name__), command)
    if owns_process:
        gc.freeze()
        gc.enable()
    return run


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"torchmra: warning: {message}", file=sys.stderr)
