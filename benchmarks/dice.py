"""Dice (github.com/sanshar/Dice), run on two MPI ranks from the path of its built program."""

import re
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil
from pyscf.tools import fcidump

from anqs_dist.orbitals.integrals import Integrals


class Outcome(NamedTuple):
    """The seconds run from when the integrals have been read. ``corrected`` is the energy with PT2."""

    size: int
    energy: float
    seconds: float
    peak_bytes: int
    corrected: float | None = None
    error: float | None = None


def run_dice(
    program: Path, integrals: Integrals, reference: int, schedule: list[float], pt2: str = ""
) -> Outcome:
    """Take one round at each threshold, with time reversal on. ``pt2`` is the lines that ask for it."""
    occupied = [str(qubit) for qubit in range(reference.bit_length()) if reference >> qubit & 1]
    lines = [
        *(f"nocc {len(occupied)}", " ".join(occupied), "end", "orbitals FCIDUMP", "Treversal 1", "noio"),
        *("schedule", *(f"{number} {threshold}" for number, threshold in enumerate(schedule)), "end"),
        *(f"maxiter {len(schedule)}", "dE 1e-12", "davidsonTolLoose 5e-3", "davidsonTol 5e-3"),
        pt2 or "sampleN 2\nnPTiter 0",
    ]
    with tempfile.TemporaryDirectory() as scratch:
        problem = (integrals.h1, integrals.eri, integrals.norb, integrals.nelec, integrals.core_energy)
        fcidump.from_integrals(f"{scratch}/FCIDUMP", *problem, tol=1e-12)
        Path(scratch, "input.dat").write_text("\n".join([*lines, ""]))
        with Path(scratch, "output").open("w") as output:
            command = ["mpirun", "--oversubscribe", "-n", "2", str(program.resolve()), "input.dat"]
            process, peak = psutil.Popen(command, cwd=scratch, stdout=output), 0
            while process.poll() is None:
                with suppress(psutil.Error):
                    peak = max(peak, sum(each.memory_full_info().pss for each in process.children()))
                time.sleep(0.1)
        text = Path(scratch, "output").read_text()
    if process.returncode:
        raise SystemExit(f"Dice failed:\n{text}")
    rounds = re.findall(r"^ *\d+ +0 +\S+ +(\S+) +(-\d+\.\d+) +\d+ +(\S+)$", text, re.MULTILINE)
    size, energy, seconds = map(float, rounds[-1])
    outcome = Outcome(round(size), energy, seconds - float(rounds[0][2]), peak)
    if pt2:
        corrected, error = map(float, re.findall(r"PTEnergy: +(\S+) \+/- +(\S+)", text)[-1])
        seconds = float(re.findall(r"Time\(s\): +(\S+)", text)[-1]) - float(rounds[0][2])
        return outcome._replace(seconds=seconds, corrected=corrected, error=error)
    return outcome
