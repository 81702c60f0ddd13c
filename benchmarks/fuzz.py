"""Coverage-guided fuzzing of the readers, which may answer any input only with a result or an `InputError`.

pip install atheris
python benchmarks/fuzz.py TARGET [SECONDS [CORPUS]]

The seconds are CPU time. A traceback, an input that takes 2 s, or 2 GB of memory ends the run, and libFuzzer
saves that input in the corpus's directory.
"""

import gzip
import logging
import math
import os
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["anqs_dist"]):
    from anqs_dist import limits
    from anqs_dist.chemistry.options import join_basis, split_basis
    from anqs_dist.errors import InputError
    from anqs_dist.formats.basis_file import parse_basis
    from anqs_dist.formats.detection import identify_source, parse_frames, parse_inline
    from anqs_dist.formats.fcidump import parse_fcidump
    from anqs_dist.formats.qubit_text import parse_qubit_operator
    from anqs_dist.formats.text import normalize_text
    from anqs_dist.studies.curve_plan import fill_template

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.formats import samples

SLOW_SECONDS = 2
SCRATCH = Path(tempfile.mkdtemp(prefix="anqs-fuzz-"))


def read_geometry(text: str) -> None:
    with suppress(InputError):
        parse_inline(text)
    for frame in parse_frames(text, source="file"):
        assert frame.symbols and np.isfinite(frame.coordinates).all()


def read_operator(text: str) -> None:
    assert np.isfinite(list(parse_qubit_operator(text, source="file").terms.values())).all()


def read_fcidump(text: str) -> None:
    file = parse_fcidump(text)
    assert file.eri.shape == file.h1.shape * 2 and math.isfinite(file.core_energy)


def read_basis(text: str) -> None:
    with suppress(ValueError):
        join_basis(split_basis(text))
    assert parse_basis(text).shells


def read_text(data: bytes) -> None:
    """Decode a file and tell its kind, then take it for a curve's geometry with braces."""
    (SCRATCH / "input").write_bytes(data)
    fill_template(identify_source(SCRATCH / "input").text, {"r": 1.5})


TARGETS = {
    "geometry": (read_geometry, samples.GEOMETRIES.values()),
    "operator": (read_operator, samples.OPERATORS.values()),
    "fcidump": (read_fcidump, samples.FCIDUMPS.values()),
    "basis": (read_basis, [*samples.BASES.values(), "cc-pvdz,H=./h.nw;O:6-31g(d,p)"]),
    "text": (read_text, ["H 0 0 {-r/2}; H 0 0 {0.5*r + 1} # bohr", *samples.OPERATORS.values()]),
}


def main() -> None:
    name, *rest = sys.argv[1:]
    seconds, corpus = float(rest[0]) if rest else 300, Path(rest[1]) if rest[1:] else SCRATCH / "corpus"
    read, texts = TARGETS[name]
    seeds = [text.encode() for text in texts]
    if read is read_text:
        seeds += [
            gzip.compress(seeds[0]),
            seeds[0].decode().encode("utf-16"),
            seeds[0].decode().encode("utf-32"),
        ]
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    logging.disable(logging.WARNING)
    limits.measure_available_memory = lambda: 10**8  # Larger requests are refused, as on a small machine.
    start, n_inputs = time.process_time(), 0

    def try_input(data: bytes) -> None:
        nonlocal n_inputs
        before, n_inputs = time.process_time(), n_inputs + 1
        with suppress(InputError):
            read(data if read is read_text else normalize_text(data.decode(errors="replace")))
        if time.process_time() - before > SLOW_SECONDS:
            raise TimeoutError(f"one input took {time.process_time() - before:.1f} s")
        if before - start > seconds:
            print(
                f"{name}: {n_inputs:,} inputs in {before - start:.0f} s of CPU time, and no fault", flush=True
            )
            os._exit(0)  # libFuzzer would take SystemExit for a crash.

    flags = ["-max_len=4096", "-rss_limit_mb=2048", "-timeout=1200", f"-artifact_prefix={corpus}/"]
    atheris.Setup([sys.argv[0], *flags, str(corpus)], try_input)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
