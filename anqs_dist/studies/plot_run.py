"""A run's convergence."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import median_filter

from anqs_dist.solver.result import Result
from anqs_dist.studies import figures
from anqs_dist.studies.curve_rows import METHOD_NAMES


def draw_run(result: Result, title: str) -> Figure:
    """Draw the network's error and IPR at each iteration, beside the energies found after training."""
    title += f": the lowest of {len(result.roots)} roots" * bool(result.excited)
    has_variance = result.variance is not None
    figure = figures.make_figure(title, size=(11 if has_variance else 7.5, 6))
    grid = figure.add_gridspec(
        2, 1 + has_variance, height_ratios=(3, 1), width_ratios=(2, 1)[: 1 + has_variance]
    )
    errors = figure.add_subplot(grid[0, 0])
    bottom = figure.add_subplot(grid[1, 0], sharex=errors)
    errors.tick_params(labelbottom=False)
    history, references = result.history, result.reference_energies
    best = result.energy or float(np.nanmin(history["energy"]))
    baselines = {
        "FCI": references.get("fci"),
        "the best estimate": result.best_estimate,
        "the final one": best,
    }
    baseline_name, baseline = next((name, energy) for name, energy in baselines.items() if energy is not None)

    style: dict[str, Any] = {"color": figures.COLOURS[0], "marker": "." if result.iterations < 30 else ""}
    is_sampled = result.method == "vmc"
    energies = _smooth(history["energy"]) if is_sampled else history["energy"]
    errors.plot(
        history["iteration"],
        1e3 * (energies - baseline),
        label="training, smoothed" if is_sampled else "selected CI" if result.method == "sci" else "network",
        **style,
    )
    levels = (
        {"Monte Carlo (sampled)": result.energy}
        if is_sampled
        else {
            "subspace": result.subspace_energy,
            "refined": result.refined_energy,
            "with PT2 (not variational)": None
            if result.pt2_correction is None
            else best + result.pt2_correction,
        }
    )
    for (label, energy), colour in zip(levels.items(), figures.COLOURS[1:], strict=False):
        if energy is not None:
            errors.axhline(1e3 * (energy - baseline), color=colour, linestyle="--", label=label)
    for name, energy in references.items():
        if name != "fci":
            level = 1e3 * (energy - baseline)
            errors.axhline(level, color="0.45", linestyle=":", linewidth=1)
            errors.annotate(
                METHOD_NAMES[name],
                (1, level),
                xycoords=("axes fraction", "data"),
                ha="right",
                va="bottom",
                color="0.3",
            )
    # A smoothed training energy scatters by several error bars of the final estimate.
    # A run's own final energy says nothing of its accuracy, and gets no band.
    has_band = baseline_name != "the final one"
    figures.style_errors(errors, baseline_name, noise=1e4 * (result.energy_error or 0.0), has_band=has_band)

    bottom.plot(
        history["iteration"], _smooth(history["s_squared"]) if is_sampled else history["ipr"], **style
    )
    figures.style_axes(bottom, "S²" if is_sampled else "IPR")
    bottom.set(
        ylim=(0, None if is_sampled else 1.05), xlabel=f"Iteration ({history['seconds'][-1]:.1f} s in all)"
    )
    if has_variance:
        _draw_variance(figure.add_subplot(grid[:, 1]), result, baseline_name, baseline)
    figures.add_legend(figure)
    return figure


def _draw_variance(axes: Axes, result: Result, baseline_name: str, baseline: float) -> None:
    """Draw the energy against the variance, for the last two thirds of training and the result."""
    points = np.array([result.history["variance"], result.history["energy"] - baseline])[
        :, result.iterations // 3 :
    ]
    points = 1e3 * points[:, np.isfinite(points).all(axis=0)]
    if points.size:
        parts = np.array_split(points, min(20, points.shape[1]), axis=1)
        axes.plot(*np.transpose([part.mean(axis=1) for part in parts]), ".", color=figures.COLOURS[0])
    final = np.array([result.variance, result.energy, result.variance_error, result.energy_error], float)
    variance, energy, across, upright = 1e3 * (final - [0, baseline, 0, 0])
    axes.errorbar(variance, energy, upright, across, "o", color=figures.COLOURS[1])
    figures.style_axes(axes, f"Energy above {baseline_name} / mHa")
    axes.set(xlabel="Variance / 10⁻³ Ha²", xlim=(min(0, variance - across), None))


def _smooth(values: np.ndarray) -> np.ndarray:
    """Return a running median over a fiftieth of the run."""
    return median_filter(values, max(1, len(values) // 50), mode="mirror")
