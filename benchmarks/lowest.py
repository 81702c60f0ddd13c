"""Solve random spin models and encoded molecules, and count those that miss the exact energy in silence.

Run as ``python benchmarks/lowest.py [CASES]``, with the ``test`` extra. Half have a small batch.
"""

import logging
import sys
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.solver.models import solve_case

TOLERANCE = 2e-6


def main() -> None:
    logging.disable(logging.WARNING)
    counts = Counter[tuple[str, str]]()
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 300):
        result, exact, is_whole = solve_case(seed)
        is_warned = result.energy > exact and any("too high" in note for note in result.notes)
        outcome = "exact" if abs(result.energy - exact) < TOLERANCE else "warned" if is_warned else "WRONG"
        counts["whole space" if is_whole else "smaller batch", outcome] += 1
        if outcome == "WRONG":
            print(f"seed {seed}: {result.energy} in place of {exact}", flush=True)
    for (batch, outcome), count in sorted(counts.items()):
        print(f"{batch}: {count} {outcome}")
    sys.exit(any(outcome == "WRONG" for _, outcome in counts))


if __name__ == "__main__":
    main()
