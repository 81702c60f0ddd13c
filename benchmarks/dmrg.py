"""block2's spin-adapted DMRG for a singlet, on two threads, as ``race.py`` calls it. It needs only block2.

Orbitals are in Fiedler order unless their own keeps exchange more local. The bond dimension doubles every
four sweeps, of which the last two have no noise.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from pyblock2.driver.core import DMRGDriver, SymmetryTypes


def main() -> None:
    name, scratch, limit = sys.argv[1:]
    began, given = time.monotonic(), np.load(Path(scratch, "integrals.npz"))
    h1, eri = given["h1"], given["eri"]
    driver = DMRGDriver(scratch=scratch, symm_type=SymmetryTypes.SU2, n_threads=2, stack_mem=8 << 30)
    driver.initialize_system(n_sites=len(h1), n_elec=int(given["electrons"]), spin=0)
    sites, exchange = np.arange(len(h1)), np.abs(np.einsum("pqqp->pq", eri))
    order = min(
        (sites, np.array(driver.orbital_reordering(h1, eri))),
        key=lambda each: (exchange[np.ix_(each, each)] * (sites - sites[:, None]) ** 2).sum(),
    )
    h1, eri = h1[np.ix_(order, order)], eri[np.ix_(*[order] * 4)]
    operator = driver.get_qc_mpo(h1e=h1, g2e=eri, ecore=float(given["core"]), iprint=0)
    state, size = driver.get_random_mps(tag="state", bond_dim=50), 50
    while time.monotonic() - began < float(limit):
        for noise in (1e-4, 0.0):
            energy = driver.dmrg(operator, state, n_sweeps=2, bond_dims=[size], noises=[noise], thrds=[1e-6])
            line = {"system": name, "method": "dmrg", "seconds": time.monotonic() - began, "energy": energy}
            print(json.dumps(line | {"size": size}), flush=True)
            if time.monotonic() - began > float(limit):
                break
        size *= 2


if __name__ == "__main__":
    main()
