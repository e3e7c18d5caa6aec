"""TensorBoard's event files, written as the events come.

``SummaryWriter`` writes in a thread, which a full disk ends with a traceback, and the fit with it.
"""

import io
import os
import secrets
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from .checks import warn
from .storage import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class EventFile:
    """A log that cannot be begun is an error. One that cannot go on only ends, with a warning.

    That holds for any exception: TensorFlow's and the cloud libraries' are no ``OSError``.
    """

    def __init__(self, folder: PathLike) -> None:
        self._folder, self._failed = os.fspath(folder), False
        name = f"events.out.tfevents.{int(time.time()):010d}.{secrets.token_hex(4)}"
        try:
            self._records = RecordWriter(_new_file(self._folder, name))
            self._write([Event(wall_time=time.time(), file_version="brain.Event:2")])
        except Exception as error:
            self.close()
            raise OSError(
                f"Cannot write a log to {self._folder}: {_cause(error)}. "
                "Free some space, or choose another folder for the log."
            ) from error

    def add_scalars(self, values: Mapping[str, float], step: int = 0) -> None:
        parts = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
        self._add([Summary(value=parts)], step)

    def add_figure(self, tag: str, figure: "Figure", step: int) -> None:
        figure.savefig(png := io.BytesIO(), format="png")
        width, height = (int(length) for length in figure.get_size_inches() * figure.dpi)
        image = Summary.Image(
            height=height, width=width, colorspace=4, encoded_image_string=png.getvalue()
        )
        self._add([Summary(value=[Summary.Value(tag=tag, image=image)])], step)

    def add_row(self, settings: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
        """This run's row in the HParams table."""
        from torch.utils.tensorboard.summary import hparams

        self._add(hparams(dict(settings), dict(metrics)), 0)
        self.add_scalars(metrics)

    def close(self) -> None:
        with suppress(Exception):
            self._records.close()

    def _add(self, summaries: Any, step: int) -> None:
        if self._failed:
            return
        try:
            self._write([Event(wall_time=time.time(), step=step, summary=s) for s in summaries])
        except Exception as error:
            self._failed = True
            warn(f"The log in {self._folder} ends here: {_cause(error)}. The work goes on.")

    def _write(self, events: list[Any]) -> None:
        for event in events:
            self._records.write(event.SerializeToString())
        self._records.flush()


def _new_file(folder: str, name: str) -> Any:
    """Only an address such as ``s3://...`` needs TensorBoard's files, which load TensorFlow."""
    if "://" not in folder:
        Path(folder).mkdir(parents=True, exist_ok=True)
        return Path(folder, name).open("wb")
    from tensorboard.compat import tf

    tf.io.gfile.makedirs(folder)
    return tf.io.gfile.GFile(f"{folder}/{name}", "wb")


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
