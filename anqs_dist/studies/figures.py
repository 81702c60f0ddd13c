"""What all plots share. Figures are made without pyplot, so that no display or global state is involved."""

import io
import math
from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from anqs_dist.methods.accuracy import CHEMICAL_ACCURACY

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
# Errors are drawn linearly within this many mHa of zero, and logarithmically beyond.
_LINEAR_RANGE = 0.01


def make_figure(title: str, *, size: tuple[float, float]) -> Figure:
    """Return an empty figure."""
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(escape_text(title), wrap=True)
    return figure


def escape_text(text: str) -> str:
    """Keep Matplotlib from taking a user's text for a formula."""
    return text.replace("$", r"\$")


def style_axes(axes: Axes, quantity: str) -> None:
    """Name the vertical axis, and lighten the frame."""
    axes.set_ylabel(quantity)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_yscale() == "linear":
        axes.ticklabel_format(axis="y", useOffset=False)


def style_errors(axes: Axes, baseline: str, *, noise: float = 0.0, has_band: bool = True) -> None:
    """Finish a panel of errors in mHa, which is linear within the noise. The band is chemical accuracy."""
    band, linear = 1e3 * CHEMICAL_ACCURACY, 10 ** math.ceil(math.log10(max(_LINEAR_RANGE, noise)))
    low, high = axes.dataLim.intervaly if axes.has_data() else (0.0, 0.0)
    axes.set_yscale("symlog", linthresh=linear, linscale=0.7)
    if has_band:
        axes.axhspan(-band, band, color="0.88", zorder=0, label=f"within {band:g} mHa")
    axes.set_ylim(min(2 * low, -0.3 * linear), max(2 * high, 2 * band))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    style_axes(axes, f"Energy above {baseline} / mHa")


def mark_values(axes: Axes, values: Sequence[float]) -> None:
    """Put the ticks at the values that were run, on a log scale if they spread widely."""
    if min(values) > 0 and max(values) >= 8 * min(values):
        axes.set_xscale("log")
    if len(values) <= 10:
        axes.set_xticks(values, [f"{value:,.10g}" for value in values])
        axes.xaxis.set_minor_locator(NullLocator())


def add_legend(figure: Figure, *, columns: int = 4) -> None:
    """Put one legend for all panels below them."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure.legend(
        entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )


def render_figure(figure: Figure, file_format: str) -> bytes:
    """Return the content of a PNG, SVG or PDF file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, dpi=130)
    return buffer.getvalue()
