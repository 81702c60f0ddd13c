"""``anqs show`` and ``prepare``."""

import json as json_module
import logging
import math
from pathlib import Path
from typing import Annotated

import typer

from anqs_dist.cli import options as o
from anqs_dist.errors import InputError

logger = logging.getLogger(__name__)


def show(
    path: o.RunPath,
    history: Annotated[bool, typer.Option("--history", help="Print a CSV row for each iteration.")] = False,
    properties: Annotated[
        bool,
        typer.Option(
            "--properties", help="Add natural occupations, the dipole and the leading determinants."
        ),
    ] = False,
    leading: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Show the properties, with N determinants (10).")
    ] = None,
    spin_correlations: Annotated[
        bool,
        typer.Option(
            "--spin-correlations", help="Show the properties, with <S_p . S_q> (free for most vmc runs)."
        ),
    ] = False,
    densities: Annotated[
        Path | None, typer.Option(metavar="FILE.npz", help="Write the density matrices to a new file.")
    ] = None,
    molden: Annotated[
        Path | None, typer.Option(metavar="FILE.molden", help="Write the natural orbitals to a new file.")
    ] = None,
    workers: o.Workers = None,
    cluster: o.ClusterFile = None,
    scheduler: o.Scheduler = None,
    device: Annotated[
        str | None,
        typer.Option(help="auto, cpu or cuda (cpu, without a cluster).", rich_help_panel="Hardware"),
    ] = None,
    json: o.Json = False,
) -> None:
    """Print a run's result so far. The hardware options say where density matrices are computed."""
    properties = properties or spin_correlations
    if history and (json or properties or leading):
        raise InputError("--history prints CSV, so it cannot go with --json, --properties or --leading")
    from anqs_dist.storage.store import Store

    Store.open(path, "run").close()
    from anqs_dist.cli.report import gather_properties, print_properties, print_result
    from anqs_dist.cluster.launch.opening import open_cluster
    from anqs_dist.solver.api import load_result

    result = load_result(path)
    found = {}
    if properties or leading or densities or molden:
        device = device or ("auto" if workers or cluster or scheduler else "cpu")
        with open_cluster(workers=workers, cluster=cluster, scheduler=scheduler, device=device) as opened:
            if densities is not None:
                result.write_densities(densities, client=opened)
                logger.info("Wrote the density matrices to %s.", densities)
            if molden is not None:
                result.write_molden(molden, client=opened)
                logger.info("Wrote the natural orbitals to %s.", molden)
            if properties or leading:
                found = gather_properties(result, opened, leading=leading or 10, spins=spin_correlations)
    if history:
        print(",".join(result.history))
        for row in zip(*(column.tolist() for column in result.history.values()), strict=True):
            print(",".join("" if math.isnan(cell) else repr(cell).removesuffix(".0") for cell in row))
        return
    for note in result.notes:
        logger.warning("%s", note)
    if found and json:
        print(json_module.dumps(result.to_dict() | found, allow_nan=False))
        return
    print_result(result, as_json=json)
    if found:
        print_properties(found)


def prepare(
    source: o.Input,
    out: Annotated[Path, typer.Option(metavar="H.zarr", help="A new store for the Hamiltonian.")],
    basis: o.Basis = None,
    charge: o.Charge = None,
    multiplicity: o.Multiplicity = None,
    unit: o.Unit = None,
    frozen_core: o.FrozenCore = None,
    active_space: o.ActiveSpace = None,
    orbitals: o.Orbitals = None,
    irrep: o.Irrep = None,
    electrons: o.Electrons = None,
    references: o.References = None,
    cartesian: o.Cartesian = None,
    encoding: o.Encoding = None,
    json: o.Json = False,
) -> None:
    """Build and store a Hamiltonian, to be the INPUT of later runs."""
    given = dict(locals())
    from anqs_dist.cli.config import gather_settings
    from anqs_dist.inputs import load_hamiltonian
    from anqs_dist.storage.files import check_new_path
    from anqs_dist.storage.hamiltonian import write_hamiltonian

    check_new_path(out)
    hamiltonian = load_hamiltonian(source, **gather_settings(given, None, [])[0])
    write_hamiltonian(out, hamiltonian)
    n_symmetries = len(hamiltonian.sector.parity_masks)
    if json:
        summary = {
            "n_qubits": hamiltonian.n_qubits,
            "nelec": hamiltonian.sector.counts,
            "n_symmetries": n_symmetries,
            "reference_energies": hamiltonian.reference_energies,
            "assumptions": hamiltonian.assumptions,
        }
        print(json_module.dumps(summary))
    else:
        print(f"Wrote {out}: {hamiltonian.n_qubits} qubits, {n_symmetries} Z2 symmetries")
