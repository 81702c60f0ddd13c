"""Tables of figures on standard output."""

from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table


def format_cell(value: float | None, form: str, *, unit: float | None = None) -> str:
    """Write a figure in some unit; nothing for None."""
    return "" if value is None else format(value / unit if unit else value, form)


def print_table(lines: Sequence[dict[str, str]]) -> None:
    """Leave out empty columns, and never cut a number to fit the terminal."""
    names = [name for name in lines[0] if any(line[name] for line in lines)]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in names:
        table.add_column(name, justify="right", no_wrap=True)
    for line in lines:
        table.add_row(*(line[name] for name in names))
    Console(highlight=False, markup=False, emoji=False, width=200).print(table)
