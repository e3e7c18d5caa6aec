"""The figures of a sweep: maps over (L, K), the frontier, and curves over sigma."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..signals import max_identifiable

Row: TypeAlias = dict[str, Any]

# The shortest L at which the runs of Boumal, Bendory, Lederman and Singer (arXiv:1710.02590)
# recovered K = 1, 2, ... signals, with known weights and with unknown ones.
_PUBLISHED = {True: (2, 2, 13, 18, 27, 33, 53, 60, 74, 85), False: (2, 2, 14, 21, 29, 37, 49)}
_PUBLISHED_UP_TO = {True: 100, False: 50}
_METHODS = {
    "moments": ("moments", "o", "C0"),
    "one_pass": ("one pass, with scoring", "D", "C1"),
    "refined": ("moments, refined", "s", "C2"),
    "em": ("plain EM from a random start", "^", "C3"),
}


def draw_sweep(rows: list[Row], settings: dict[str, Any]) -> Figure:
    known = settings["model"]["known_weights"]
    if settings["data"].get("kind") == "images":
        return _draw_images(rows)
    if settings["data"].get("kind") == "volumes":
        return _draw_volumes(rows)
    if len({row["sigma"] for row in rows}) > 1 or len({row["method"] for row in rows}) > 1:
        return _draw_noise(rows)
    if settings["experiment"]["name"].startswith("frontier"):
        return _draw_frontier(rows, known)
    return _draw_maps(rows, known)


def _draw_maps(rows: list[Row], known: bool) -> Figure:
    errors, tv = LogNorm(1e-10, 1), "Total variation error of the weights"
    panels: list[tuple[str, Callable[[Row], float | None], Normalize]]
    if "starts" in rows[0]:
        panels = [
            (
                "Share of starts that reach a global optimum",
                lambda r: r["starts_optimal"] / r["starts"],
                Normalize(0, 1),
            ),
            ("Largest relative error of those optima", lambda r: r["worst_optimal_error"], errors),
            (
                f"Largest {tv.lower()} at those optima",
                lambda r: r["worst_optimal_tv_error"],
                errors,
            ),
            ("Seconds per start", lambda r: r["seconds"] / r["starts"], LogNorm()),
        ]
    else:
        panels = [
            ("Share of repeats recovered", lambda r: r["recovered"], Normalize(0, 1)),
            ("Relative error", lambda r: r["relative_error"], errors),
            (tv, lambda r: r["tv_error"], errors),
            ("Seconds", lambda r: r["seconds"], LogNorm()),
        ]
    if known:
        del panels[2]
    else:
        panels.insert(3, ("Smallest true weight", lambda r: r["smallest_weight"], LogNorm()))
    figure = Figure(figsize=(9, 1.9 * len(panels) + 0.7), layout="constrained")
    Ls, Ks = (sorted({row[axis] for row in rows}) for axis in "LK")
    for number, (title, measure, norm) in enumerate(panels, 1):
        grid = np.full((len(Ks), len(Ls)), np.nan)
        for (L, K), group in _grouped(rows, "L", "K").items():
            if values := [value for value in map(measure, group) if value is not None]:
                grid[Ks.index(K), Ls.index(L)] = max(np.mean(values), 1e-16)
        panel = figure.add_subplot(len(panels), 1, number, facecolor="0.88")
        figure.colorbar(
            panel.pcolormesh(_edges(Ls), _edges(Ks), grid, norm=norm), pad=0.01, aspect=8
        )
        _draw_guides(panel, Ls, known, "red")
        panel.set(ylim=_edges(Ks)[[0, -1]], xlim=_edges(Ls)[[0, -1]], ylabel="K")
        panel.set_title(title, fontsize=10)
    panel.set_xlabel("L (grey: no value)")
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return figure


def _draw_frontier(rows: list[Row], known: bool) -> Figure:
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    panel, by_length = figure.add_subplot(), _grouped(rows, "L")
    Ls = [L for (L,) in by_length]
    largest = [
        max((r["K"] for r in group if r["recovered"]), default=0) for group in by_length.values()
    ]
    panel.stairs(largest, _edges(Ls), fill=True, color="C0", alpha=0.15)
    panel.stairs(largest, _edges(Ls), baseline=None, color="C0", lw=2, label="torchmra")
    reach = np.arange(Ls[0], min(Ls[-1], _PUBLISHED_UP_TO[known]) + 1)
    published = np.searchsorted(_PUBLISHED[known], reach, side="right")
    label = f"Boumal et al. (tried K ≤ {len(_PUBLISHED[known])})"
    panel.step(reach, published, where="mid", color="C1", lw=1.6, label=label)
    _draw_guides(panel, Ls, known, "0.2")
    panel.set(xlabel="signal length L", ylabel="largest K recovered", ylim=(0, None))
    panel.set_title(
        f"Signals recovered from their mixed moments, weights {'' if known else 'un'}known"
    )
    panel.legend(frameon=False)
    return figure


def _draw_noise(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    groups = _grouped(rows, "L", "K", "method")
    several = len({key[:2] for key in groups}) > 1
    for number, (measure, name) in enumerate(
        (("relative_error", "relative error"), ("seconds", "seconds"))
    ):
        panel = figure.add_subplot(
            1, 2, number + 1, xscale="log", yscale="log", xlabel="sigma", ylabel=name
        )
        if min(row["sigma"] for row in rows) == 0:
            panel.set_xscale(
                "symlog", linthresh=min((r["sigma"] for r in rows if r["sigma"]), default=1)
            )
        for index, ((L, K, method), group) in enumerate(groups.items()):
            label, marker, colour = _METHODS[method]
            if several:
                label, colour = f"{label}, L = {L}, K = {K}", f"C{index % 10}"
            # Each method is set a little aside, so that equal errors do not hide one another.
            aside = 1.03 ** (list(_METHODS).index(method) - 1.5)
            medians = {
                s * aside: np.median([r[measure] for r in at])
                for (s,), at in _grouped(group, "sigma").items()
            }
            panel.plot(list(medians), list(medians.values()), color=colour, lw=1)
            panel.plot([], [], marker=marker, color=colour, lw=1, ms=4, label=label)
            for row in group:
                face = "none" if row["capped"] else colour
                panel.plot(row["sigma"] * aside, row[measure], marker, color=colour, mfc=face, ms=4)
        panel.grid(color="0.92")
    for group in _grouped([row for row in rows if row.get("cramer_rao_bound")], "L", "K").values():
        by_sigma = _grouped(group, "sigma")
        bounds = [np.median([row["cramer_rao_bound"] for row in at]) for at in by_sigma.values()]
        figure.axes[0].plot([sigma for (sigma,) in by_sigma], bounds, "k--", lw=1, zorder=3)
    if any(row.get("cramer_rao_bound") for row in rows):
        panel.plot([], [], "k--", lw=1, label="Cramér-Rao bound")
    if any(row["capped"] for row in rows):
        panel.plot(
            [], [], "^", color="0.3", mfc="none", label="hollow: stopped at the cap on passes"
        )
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def _draw_images(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    panel = figure.add_subplot(xscale="log", yscale="log", xlabel="SNR", ylabel="relative error")
    groups = _grouped([row for row in rows if row["snr"] is not None], "L", "K")
    for index, ((L, K), group) in enumerate(groups.items()):
        by_snr, colour = _grouped(group, "snr"), f"C{index % 10}"
        for measure, style in (("relative_error", "o-"), ("expected_error", "--")):
            medians = [np.median([row[measure] or np.nan for row in at]) for at in by_snr.values()]
            label = f"K = {K}, {L} pixels" if measure == "relative_error" else None
            panel.plot([snr for (snr,) in by_snr], medians, style, color=colour, ms=4, label=label)
    panel.plot([], [], "--", color="0.3", label="expected error")
    panel.set_title("Class averages of rotated images: median error")
    panel.grid(color="0.92", which="both")
    panel.legend(frameon=False)
    return figure


def _draw_volumes(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    groups = _grouped([row for row in rows if row["snr"] is not None], "L", "K", "method")
    names = {"relative_error": "relative error of the volumes", "tv_error": "error of the weights"}
    for number, (measure, name) in enumerate(names.items(), 1):
        panel = figure.add_subplot(1, 2, number, xscale="log", xlabel="SNR", ylabel=name)
        for index, ((L, K, method), group) in enumerate(groups.items()):
            by_snr, colour = _grouped(group, "snr"), f"C{index % 10}"
            medians = [np.median([row[measure] for row in at]) for at in by_snr.values()]
            label = f"K = {K}, {L} voxels, {'EM' if method == 'em' else method}"
            panel.plot([snr for (snr,) in by_snr], medians, color=colour, label=label)
            for row in group:
                face = colour if row["fits_data"] else "none"
                panel.plot(row["snr"], row[measure], "o", color=colour, mfc=face, ms=4)
        panel.set_ylim(bottom=0)
        panel.grid(color="0.92")
    panel.plot([], [], "o", color="0.3", mfc="none", label="hollow: not trusted")
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def _draw_guides(panel: Axes, Ls: list[int], known: bool, colour: str) -> None:
    lengths = np.arange(Ls[0], Ls[-1] + 1)
    bounds = [max_identifiable(int(L), known) for L in lengths]
    panel.plot(lengths, np.sqrt(lengths), color=colour, lw=1.2, label="√L")
    panel.plot(lengths, bounds, ".", color=colour, ms=3.5, label="bound on K")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.yaxis.set_major_locator(MaxNLocator("auto", integer=True))


def _grouped(rows: Iterable[Row], *names: str) -> dict[tuple[Any, ...], list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[name] for name in names)].append(row)
    return dict(sorted(groups.items()))


def _edges(centres: list[int]) -> Any:
    return np.r_[centres[0] - 0.5, np.add(centres[1:], centres[:-1]) / 2, centres[-1] + 0.5]
