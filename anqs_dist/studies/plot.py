"""Plot any store."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from anqs_dist.errors import InputError, RunError
from anqs_dist.storage.files import check_new_path
from anqs_dist.storage.store import read_kind

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("png", "svg", "pdf")


def plot_store(store: str | PathLike[str], out: str | PathLike[str]) -> None:
    """Draw a run's convergence, a curve or a scaling study into a new PNG, SVG or PDF file.

    Args:
        store: The Zarr store of any of the three. It may still be running.
        out: The file, whose ending chooses the format.

    Raises:
        InputError: If ``out`` exists or has another ending, or the store holds nothing to plot.
        RunError: If the file cannot be written.
    """
    out = Path(out)
    if (file_format := out.suffix.lower().removeprefix(".")) not in _FORMATS:
        raise InputError(f"{out} must end in .png, .svg or .pdf")
    check_new_path(out)
    figure = _draw_store(Path(store))
    from anqs_dist.studies.figures import render_figure

    content = render_figure(figure, file_format)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.open("xb") as file:
            file.write(content)
    except OSError as error:
        raise RunError(f"cannot write {out}: {error.strerror}") from error


def _draw_store(path: Path) -> "Figure":
    kind = read_kind(path)
    if kind == "curve":
        from anqs_dist.studies.curve_result import load_curve
        from anqs_dist.studies.plot_curve import draw_curve

        if (curve := load_curve(path)).series:
            return draw_curve(curve)
    elif kind == "scaling":
        from anqs_dist.studies.plot_scaling import draw_scaling
        from anqs_dist.studies.scaling_result import load_scaling

        if (scaling := load_scaling(path)).count("done"):
            return draw_scaling(scaling)
    elif kind == "run":
        from anqs_dist.solver.api import load_result
        from anqs_dist.studies.plot_run import draw_run

        if (result := load_result(path)).iterations:
            return draw_run(result, path.absolute().name)
    else:
        raise InputError(f"{path} is a {kind} store; only runs, curves and scaling studies have plots")
    raise InputError(f"{path} holds no results yet, so there is nothing to plot")
