"""A run's convergence."""

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import median_filter

from anqs_dist.solver.result import Result
from anqs_dist.studies import figures
from anqs_dist.studies.curve_rows import METHOD_NAMES


def draw_run(result: Result, title: str) -> Figure:
    """Draw the network's error and IPR at each iteration, beside the energies found after training."""
    title += f": the lowest of {len(result.roots)} roots" * bool(result.excited)
    figure = figures.make_figure(title, size=(7.5, 6))
    errors, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    history, references = result.history, result.reference_energies
    best = result.energy or float(np.nanmin(history["energy"]))
    baselines = {
        "FCI": references.get("fci"),
        "the best estimate": result.best_estimate,
        "the final one": best,
    }
    baseline_name, baseline = next((name, energy) for name, energy in baselines.items() if energy is not None)

    style = {"color": figures.COLOURS[0], "marker": "." if result.iterations < 30 else ""}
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
    figures.style_errors(errors, baseline_name, noise=1e4 * (result.energy_error or 0.0))

    bottom.plot(
        history["iteration"], _smooth(history["s_squared"]) if is_sampled else history["ipr"], **style
    )
    figures.style_axes(bottom, "S²" if is_sampled else "IPR")
    bottom.set(
        ylim=(0, None if is_sampled else 1.05), xlabel=f"Iteration ({history['seconds'][-1]:.1f} s in all)"
    )
    figures.add_legend(figure)
    return figure


def _smooth(values: np.ndarray) -> np.ndarray:
    """Return a running median over a fiftieth of the run."""
    return median_filter(values, max(1, len(values) // 50), mode="mirror")
