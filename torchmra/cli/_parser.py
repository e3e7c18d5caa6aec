"""The command line's words and flags. Nothing here may import torch."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from .._version import __version__

_NUISANCES = (
    "baseline, ramp, gain, subsample, coloured, heavy_tails, junk, spike, uneven_shifts, "
    "channel_noise, scale, variation"
)
_LENGTHS = "Lengths are in ångström, or in pixels if the pixel size is not known."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    about = "Recover signals from noisy, shifted, unlabelled observations, in one pass."
    parser = _Parser(prog="torchmra", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"torchmra {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        # Abbreviated flags would stop working whenever a new flag began the same way.
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        command.set_defaults(command=name)
        return command

    demo = command("demo", "simulate observations, fit them, and show the error and a figure")
    demo.add_argument("-L", type=int, default=50, help="length of the signals (%(default)s)")
    demo.add_argument("-K", type=int, default=3, help="number of signals (%(default)s)")
    demo.add_argument("-N", type=int, default=1_000_000, help="observations (%(default)s)")
    demo.add_argument("--sigma", type=float, default=2.0, help="noise level (%(default)s)")
    demo.add_argument("--seed", type=int, default=0, help="seeds data and fit (%(default)s)")
    _add_folder(demo)

    fit = command("fit", "recover K signals from files of observations, or from moments files")
    _add_search(fit)
    add = fit.add_argument
    add(
        "--model",
        default="auto",
        help=f"'auto', 'paper', or nuisances with commas between: {_NUISANCES}",
    )
    add(
        "--refine",
        action=argparse.BooleanOptionalAction,
        default="auto",
        help="read all rows again, or keep to the moments; by default it refines within one pass",
    )
    add("--max-shift", type=float, metavar="S", help="in samples, either way; any by default")
    add(
        "--size-matters",
        action=argparse.BooleanOptionalAction,
        default="auto",
        help="tell classes apart by size too, or by shape alone; by default the data decides",
    )
    add("--assign", action="store_true", help="write each row's class, shift and gain as CSV")
    add("--optimizer", choices=["lbfgs", "adam"], default="lbfgs", help="drives the starts")
    add("--weighting", choices=["whitened", "paper"], default="whitened", help="of the cost")
    add("--simplex", choices=["sphere", "softmax"], default="sphere", help="form of the weights")
    add("--no-temper", dest="temper", action="store_false", help="use plain starts only")
    add("--format", action="append", choices=["csv", "mat"], default=[], help="also write this")
    add("--truth", metavar="FILE", help="the true signals, to report and log the error")
    _add_folder(fit)
    _add_input(fit, signals=True, images=False)

    moments = command("moments", "compute the moments of signals or images, for a later fit")
    add = moments.add_argument
    add("--out", type=Path, required=True, metavar="M.npz", help="the file to write")
    add("--overwrite", action="store_true", help="replace an earlier result")
    add("--basis", type=Path, metavar="M.npz", help="use these images' basis, to merge with them")
    add("--side", type=int, help="crop larger images to so many pixels, in Fourier space")
    _add_checkpoints(moments, 5.0)
    _add_input(moments, signals=True, images=True)

    images = command("images", "find K class averages of particles, other images, or their moments")
    _add_search(images)
    add = images.add_argument_group("EM", _LENGTHS).add_argument
    add(
        "--refine",
        action=argparse.BooleanOptionalAction,
        default="auto",
        help="run EM on all images, or not at all; by default it runs on a sample if needed",
    )
    _add_lengths(add)
    add("--resolution", type=float, help="the finest detail to align on; from the data by default")
    _add_particle_output(images)

    volumes = command("volumes", "find K 3-D maps, and how they vary, from particles or moments")
    add = volumes.add_argument
    add("-K", type=_classes, required=True, help="number of structures, or 'auto'")
    add("--max-K", type=int, default=8, help="the largest K that 'auto' tries (%(default)s)")
    add("--restarts", type=int, default=8, help="the most random starts (%(default)s)")
    _add_run(volumes)
    add = volumes.add_argument_group("EM", _LENGTHS).add_argument
    add(
        "--refine",
        action=argparse.BooleanOptionalAction,
        default="auto",
        help="insist on EM, or fit the moments; by default EM for particles",
    )
    _add_lengths(add)
    add = volumes.add_argument_group("what is known already; none of it is needed").add_argument
    add("--symmetry", default="C1", help="Cn, Dn, T, O or I, with RELION's axes")
    text = "to start from, low-passed: one, or one for each class"
    add("--reference", nargs="+", action="extend", metavar="MAP.mrc", help=text)
    add("--keep-poses", action="store_true", help="use the table's angles and origins as they are")
    text = "where classes may differ; it needs --reference or --keep-poses"
    add("--mask", metavar="MASK.mrc", help=text)
    _add_particle_output(volumes)

    command("sweep", "run a Hydra sweep, such as: sweep experiment=known_weights L=16,25 K=2,3")
    report = command("report", "write the table and figures of a sweep, finished or not")
    report.add_argument("folder", type=Path, metavar="DIR", help="the sweep's output folder")
    return parser


def _add_search(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-K", type=_classes, required=True, help="number of classes, or 'auto'")
    add("--max-K", type=int, default=8, help="the largest K that 'auto' tries (%(default)s)")
    add("--sigma", type=float, help="noise level; estimated by default")
    add("--weights", type=_numbers, metavar="W,W,...", help="known weights; estimated by default")
    add("--restarts", type=int, default=8, help="random starts (%(default)s)")
    _add_run(parser)


def _add_run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--max-seconds", type=float, metavar="S", help="time allowed after the pass")
    add("--seed", type=int, help="the same seed gives the same result")
    add("--log-dir", type=Path, metavar="DIR", help="write a TensorBoard log there")


def _add_lengths(add: Callable[..., object]) -> None:
    add("--diameter", type=float, help="of the particle; from the data by default")
    add("--max-shift", type=float, help="how far off centre to look; from the data by default")


def _add_particle_output(parser: argparse.ArgumentParser) -> None:
    _add_checkpoints(parser, 15.0)
    _add_folder(parser)
    text = "do not write a copy of the images for RELION if it cannot open the input's"
    parser.add_argument("--no-copy", dest="copy", action="store_false", help=text)
    _add_input(parser, signals=False, images=True)


def _add_folder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="output folder; a new one by default"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")


def _add_checkpoints(parser: argparse.ArgumentParser, seconds: float) -> None:
    text = "between checkpoints (%(default)s)"
    parser.add_argument("--checkpoint-seconds", type=float, default=seconds, metavar="S", help=text)


def _add_input(parser: argparse.ArgumentParser, *, signals: bool, images: bool) -> None:
    add, flag = parser.add_argument_group("input").add_argument, argparse.BooleanOptionalAction
    add("files", nargs="+", metavar="FILE", help="files, folders or quoted patterns")
    add("--key", help="the array to take from a file that holds several")
    add("--layout", choices=["rows", "columns"], help="of observations; rows, but columns in .mat")
    add("--skip-invalid", action="store_true", help="drop and count rows with NaN or empty cells")
    add("--device", default="cpu", help="where to compute, such as cuda (%(default)s)")
    if signals:
        add("--header", action=flag, help="whether a text file's first line of numbers is a header")
        add(
            "--index", action=flag, help="whether a text file's first column of numbers is an index"
        )
        text = "of several channels: 1 for an array (N, C, L), 2 for (N, L, C)"
        add("--channel-axis", type=int, metavar="AXIS", help=text)
        add("--columns", help="those to read, counted from 1: 2-9, 2-, t0:t7 by titles, or all")
    else:
        parser.set_defaults(header=None, index=None, columns=None, channel_axis=None)
    if images:
        add("--project", metavar="DIR", help="where a STAR or .cs file's image names start from")
        add("--pixel-size", type=float, metavar="A", help="in ångström, in place of the files' own")
        add("--phase-flipped", action="store_true", help="the particles already are")
        add("--no-ctf", dest="ctf", action="store_false", help="ignore a STAR or .cs file's CTFs")
    else:
        parser.set_defaults(project=None, pixel_size=None, phase_flipped=False, ctf=True)


def _classes(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor 'auto'") from None


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 0.3,0.7") from None
