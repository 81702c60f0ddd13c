from pyscf import gto, scf

from anqs_dist import FCISolver

WATER = "O 0 0 0.117; H 0 0.757 -0.467; H 0 -0.757 -0.467"


def run_scf(atom, basis="sto-3g", **options):
    mean_field = scf.RHF(gto.M(atom=atom, basis=basis, verbose=0, **options))
    return mean_field.run(conv_tol=1e-11, chkfile=None)


def make_solver(*arguments, method="sci", **options):
    brief = {"iterations": 3} if method == "anqs" else {}
    return FCISolver(*arguments, method=method, **{"threads": 1, "device": "cpu"} | brief | options)


def plug(casci, **options):
    casci.fcisolver = make_solver(**options)
    return casci


def pair_up(make, **options):
    """Return a calculation with our solver, and the same with PySCF's, held to the same spin."""
    return plug(make(), **options), make().fix_spin_(shift=1)
