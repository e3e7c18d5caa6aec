"""The figures of a sweep: maps over (L, K), the frontier, and curves over sigma and N."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

Row: TypeAlias = dict[str, Any]

# The shortest L at which the runs of Boumal, Bendory, Lederman and Singer (arXiv:1710.02590)
# recovered K = 1, 2, ... signals, with known weights and with unknown ones.
_PUBLISHED = {True: (2, 2, 13, 18, 27, 33, 53, 60, 74, 85), False: (2, 2, 14, 21, 29, 37, 49)}
_PUBLISHED_UP_TO = {True: 100, False: 50}
# The relative error for which the observations needed are shown.
_GOAL = 0.1
_METHODS = {
    "moments": ("moments", "o", "C0"),
    "one_pass": ("one pass, the default", "D", "C1"),
    "refined": ("moments, refined", "s", "C2"),
    "em": ("plain EM from a random start", "^", "C3"),
}


def draw_sweep(rows: list[Row], settings: dict[str, Any]) -> Figure:
    known = settings["model"]["known_weights"]
    if settings["data"].get("kind") == "images":
        return _draw_images(rows)
    if settings["data"].get("kind") == "volumes":
        return _draw_volumes(rows)
    if any(len({row.get(name) for row in rows}) > 1 for name in ("sigma", "N", "method")):
        return _draw_curves(rows)
    if settings["experiment"]["name"].startswith("frontier"):
        return _draw_frontier(rows, known, settings.get("action", {}).get("_target_"))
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
        _draw_guides(panel, rows, "red")
        panel.set(ylim=_edges(Ks)[[0, -1]], xlim=_edges(Ls)[[0, -1]], ylabel="K")
        panel.set_title(title, fontsize=10)
    panel.set_xlabel("L (grey: no value)")
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return figure


def _draw_frontier(rows: list[Row], known: bool, action: str | None) -> Figure:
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
    if action is None:
        panel.step(reach, published, where="mid", color="C1", lw=1.6, label=label)
    _draw_guides(panel, rows, "0.2")
    panel.set(xlabel="signal length L", ylabel="largest K recovered", ylim=(0, None))
    moments = "their mixed moments" if action is None else f"moments under {action.split('.')[-1]}"
    panel.set_title(f"Signals recovered from {moments}, weights {'' if known else 'un'}known")
    panel.legend(frameon=False)
    return figure


def _draw_curves(rows: list[Row]) -> Figure:
    """The error against sigma and against N, as far as they vary, and the time."""
    varying = [name for name in ("L", "K", "sigma", "N") if len(_grouped(rows, name)) > 1]
    axes = [name for name in varying if name in ("sigma", "N")] or ["sigma"]
    plots = [*((axis, "relative_error") for axis in axes), (axes[-1], "seconds")]
    figure = Figure(figsize=(5 * len(plots), 4.6), layout="constrained")
    for number, (axis, measure) in enumerate(plots, 1):
        panel = figure.add_subplot(1, len(plots), number, xscale="log", yscale="log", xlabel=axis)
        panel.set_ylabel(measure.replace("_", " "))
        _tick_values(panel, rows, axis)
        if min(row[axis] for row in rows) == 0:
            least = min((row[axis] for row in rows if row[axis]), default=1)
            panel.set_xscale("symlog", linthresh=least)
        others = [name for name in varying if name != axis]
        for index, (values, curve) in enumerate(_grouped(rows, *others).items()):
            for (method,), group in _grouped(curve, "method").items():
                _, marker, colour = _METHODS[method]
                colour = f"C{index % 10}" if others else colour
                panel.plot(*_medians(group, axis, measure), color=colour, lw=1)
                for row in group:
                    face = "none" if row["capped"] else colour
                    panel.plot(row[axis], row[measure], marker, color=colour, mfc=face, ms=3.5)
            if measure == "relative_error":
                bounds = _medians(curve, axis, "cramer_rao_bound")
                panel.plot(*bounds, "--", color=colour if others else "k", lw=1, zorder=3)
            if others:
                label = ", ".join(
                    f"{n} = {v:,g}" if n == "sigma" else f"{n} = {v:,}"
                    for n, v in zip(others, values, strict=True)
                )
                panel.plot([], [], color=colour, label=label)
        if others:
            panel.legend(fontsize=8, edgecolor="none")
        panel.grid(color="0.92")
    keys = [
        Line2D([], [], marker=marker, color="0.3" if others else colour, lw=1, ms=4, label=label)
        for label, marker, colour in (_METHODS[method] for (method,) in _grouped(rows, "method"))
    ]
    if any(row.get("cramer_rao_bound") for row in rows):
        keys.append(Line2D([], [], ls="--", color="k", lw=1, label="Cramér-Rao bound"))
    if any(row["capped"] for row in rows):
        label = "hollow: stopped at the cap on passes"
        keys.append(Line2D([], [], ls="", marker="^", color="0.3", mfc="none", label=label))
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    return figure


def draw_needs(rows: list[Row], labels: dict[str, str]) -> Figure:
    """The N at which the median error falls to the goal, against sigma, for all settings."""
    figure = Figure(figsize=(8, 5.2), layout="constrained")
    panel = figure.add_subplot(xscale="log", yscale="log", xlabel="sigma")
    groups = _grouped([row for row in rows if row["sigma"]], "settings", "L", "K", "method")
    for index, ((key, L, K, method), group) in enumerate(groups.items()):
        name = ", ".join(filter(None, [labels[key], f"L = {L}, K = {K}", _METHODS[method][0]]))
        for measure, style, label in (
            ("relative_error", "o-", name),
            ("cramer_rao_bound", "x--", "its Cramér-Rao bound"),
        ):
            needs = {
                sigma: _crossing(*_medians(at, "N", measure))
                for (sigma,), at in _grouped(group, "sigma").items()
            }
            found = {sigma: N for sigma, N in needs.items() if N is not None}
            if len(found) > 1:
                logs = np.log(list(found.items()))
                label += f": slope {np.polyfit(logs[:, 0], logs[:, 1], 1)[0]:.1f}"
            panel.plot(
                list(found), list(found.values()), style, color=f"C{index % 10}", label=label
            )
    panel.set_ylabel(f"observations for a median error of {_GOAL}")
    panel.set_title(
        "The observations needed, where that is within the sweep's range of N", fontsize=10
    )
    _tick_values(panel, rows, "sigma")
    if not any(len(line.get_xydata()) for line in panel.lines):  # type: ignore[arg-type]
        panel.set(
            xscale="linear", yscale="linear", title=f"No error falls to {_GOAL} within these N"
        )
    panel.grid(color="0.92", which="both")
    figure.legend(loc="outside lower center", fontsize=8, frameon=False)
    return figure


def _tick_values(panel: Axes, rows: list[Row], axis: str) -> None:
    """Within a factor of thirty, a log axis would crowd its own labels or have none."""
    values = [value for (value,) in _grouped(rows, axis)]
    if values[-1] < 30 * values[0]:
        shown = values[:: len(values) // 8 + 1]
        panel.set_xticks(shown, [f"{value:.3g}" for value in shown])
        panel.set_xticks([], minor=True)


def _crossing(counts: list[float], errors: list[float]) -> float | None:
    """Where the error passes the goal for the last time, interpolated between its neighbours."""
    above = [place for place, error in enumerate(errors) if error > _GOAL]
    if not above or above[-1] == len(errors) - 1:
        return None
    pair = [above[-1] + 1, above[-1]]
    return float(np.exp(np.interp(np.log(_GOAL), np.log(errors)[pair], np.log(counts)[pair])))


def _medians(rows: list[Row], axis: str, measure: str) -> tuple[list[float], list[float]]:
    groups = _grouped([row for row in rows if row.get(measure) is not None], axis)
    medians = [float(np.median([row[measure] for row in at])) for at in groups.values()]
    return [place for (place,) in groups], medians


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


def _draw_guides(panel: Axes, rows: list[Row], colour: str) -> None:
    lengths, bounds = zip(*_grouped(rows, "L", "bound"), strict=True)
    panel.plot(lengths, np.sqrt(lengths), color=colour, lw=1.2, label="√L")
    panel.plot(lengths, bounds, ".", color=colour, ms=3.5, label="bound on K")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.yaxis.set_major_locator(MaxNLocator("auto", integer=True))


def _grouped(rows: Iterable[Row], *names: str) -> dict[tuple[Any, ...], list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row.get(name) for name in names)].append(row)
    return dict(sorted(groups.items()))


def _edges(centres: list[int]) -> Any:
    return np.r_[centres[0] - 0.5, np.add(centres[1:], centres[:-1]) / 2, centres[-1] + 0.5]
