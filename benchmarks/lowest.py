"""Solve the seeded cases of ``cases.py``, and count those that end in a wrong state.

A result is *false* if its best estimate misses an exact energy by more than twice its error bar and 0.02 mHa.
One that gives no estimate is *declined*, and also *high* if its energy is over 1.6 mHa too high.
"""

import argparse
import logging
import sys
import time
from collections import Counter

import cases

import anqs_dist as anqs

MODES = {
    "accuracy": {"accuracy": 1e-3, "method": "sci"},
    "default": {"method": "sci"},
    "small": {"method": "sci", "determinants": 1000},
    "network": {"samples": 1000, "iterations": 60, "accuracy": 1e-3, "method": "anqs"},
}
OUTCOMES = ("right", "declined", "declined, high", "FALSE", "BELOW EXACT")
# In hartree. The references are converged to about half of the first.
_TOLERANCE, _HIGH = 2e-5, 1.6e-3


def judge(result: anqs.Result, exact: list[float]) -> str:
    outcomes = []
    for root, energy in zip(result.roots, exact, strict=True):
        is_pure = not any("mixed in spin" in note for note in root.notes)
        if (
            root.energy < energy - _TOLERANCE
            and is_pure
            and not any("lies lower" in each for each in result.notes)
        ):
            outcomes.append("BELOW EXACT")
        elif root.best_estimate is None:
            outcomes.append("declined, high" if root.energy > energy + _HIGH else "declined")
        else:
            is_false = abs(root.best_estimate - energy) > 2 * root.best_estimate_error + _TOLERANCE
            outcomes.append("FALSE" if is_false else "right")
    return max(outcomes, key=OUTCOMES.index)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="cases, or the beginnings of their names; by default all")
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    names = [each for each in cases.LOWEST if f"{each}.".startswith(tuple(options.names) or "")]
    counts = Counter[tuple[str, str, str]]()
    for mode in options.modes:
        for name in names:
            (hamiltonian, exact), began = cases.load(name), time.perf_counter()
            result = anqs.solve(hamiltonian, roots=len(exact), threads=1, **MODES[mode])
            outcome, seconds = judge(result, exact), time.perf_counter() - began
            counts[mode, name.partition("-")[0], outcome] += 1
            if outcome not in OUTCOMES[: 1 + 2 * (mode == "small")] or seconds > 10:
                misses = [round(1e3 * (a - b), 3) for a, b in zip(result.energies, exact, strict=True)]
                print(f"{mode} {name}: {outcome}, {misses} mHa, {seconds:.0f} s", file=sys.stderr, flush=True)
    print("| mode | kind |", " | ".join(OUTCOMES), "|")
    for mode, kind in dict.fromkeys(key[:2] for key in counts):
        print(f"| {mode} | {kind} |", " | ".join(str(counts[mode, kind, each]) for each in OUTCOMES), "|")
    sys.exit(any(outcome.isupper() for *_, outcome in counts))


if __name__ == "__main__":
    main()
