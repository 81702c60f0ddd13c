"""The ``anqs`` command: its subcommands, its log and its exit status."""

import errno
import gc
import io
import logging
import sys
from collections.abc import Callable
from typing import Annotated, Any, TextIO

import typer

from anqs_dist import __version__
from anqs_dist.cli import doctor, solving, stores, studies
from anqs_dist.errors import InputError, RunError, describe_gpu_fault

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
_COMMANDS: list[Callable[..., None]] = [
    *(solving.run, solving.resume, solving.refine, stores.show, stores.prepare),
    *(studies.curve, studies.scaling, studies.plot, doctor.doctor),
]
for command in _COMMANDS:
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"anqs-dist {__version__}")
        raise typer.Exit


@app.callback()
def _describe(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Molecular ground states from autoregressive neural quantum states. Energies are in hartree."""


class _StandardErrorHandler(logging.Handler):
    """Looks standard error up for each message, since a progress display takes it over."""

    def emit(self, record: logging.LogRecord) -> None:
        label = "Warning" if record.levelno >= logging.WARNING else "Note"
        print(f"{label}: {record.getMessage()}", file=sys.stderr, flush=True)


class _ForgivingFile(io.FileIO):
    """Drops what is written once its terminal or the reader of its pipe is gone, so that the run goes on."""

    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor, "w", closefd=False)
        self._sign_of_loss = errno.EIO if self.isatty() else errno.EPIPE

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno != self._sign_of_loss:
                raise
            return len(data)


def _outlive_reader(stream: TextIO) -> TextIO:
    if stream is None or stream not in (sys.__stdout__, sys.__stderr__):
        return stream
    buffer = io.BufferedWriter(_ForgivingFile(stream.fileno()))
    return io.TextIOWrapper(buffer, stream.encoding, stream.errors, line_buffering=True)


def main() -> None:
    """Exit with 0 when done, 2 for bad input or usage, and 1 for a failed run."""
    sys.stdout = _outlive_reader(sys.stdout)
    sys.stderr = _outlive_reader(sys.stderr)
    logger = logging.getLogger("anqs_dist")
    logger.handlers = [_StandardErrorHandler()]
    logger.propagate = False
    logger.setLevel(logging.INFO)
    # Importing torch, Numba and PySCF makes a million objects that live to the end; sweeping them is wasted.
    gc.set_threshold(50_000, 20, 100)
    try:
        app(prog_name="anqs")
    except InputError as error:
        _fail(str(error), 2)
    except RunError as error:
        _fail(str(error), 1)
    except MemoryError as error:
        _fail(f"out of memory ({error}); use fewer samples or determinants, or more workers", 1)
    except Exception as error:
        if (fault := describe_gpu_fault(error)) is None:
            raise
        _fail(f"the GPU failed ({fault}); check nvidia-smi, or use --device cpu", 1)
    finally:
        gc.freeze()


def _fail(message: str, status: int) -> None:
    print(f"Error: {message}", file=sys.stderr)
    raise SystemExit(status)
