"""From any input to a Hamiltonian. The content tells what kind of input it is."""

import logging
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from anqs_dist.chemistry.options import DEFAULT_BASIS, MoleculeOptions
from anqs_dist.errors import InputError
from anqs_dist.formats.detection import Source, identify_source, names_basis, parse_frames, parse_inline
from anqs_dist.formats.fcidump import parse_fcidump
from anqs_dist.formats.geometry import Geometry
from anqs_dist.formats.qubit_text import parse_qubit_operator
from anqs_dist.hamiltonian.files import convert_file, require_integral_options
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.validation import validate

logger = logging.getLogger(__name__)


def load_hamiltonian(
    source: str | PathLike[str], *, auto_orbitals: str = "auto", **options: Any
) -> Hamiltonian:
    """Build or read the Hamiltonian of any input, whose kind is told from its content.

    For a geometry this runs Hartree-Fock, the reference methods and the integral transformation in PySCF.
    Of a file with several geometries it takes the first, with a warning.

    Args:
        source: A geometry, in a file or inline as ``"N 0 0 0; N 0 0 1.112"``; an FCIDUMP; an OpenFermion
            ``MolecularData`` file; a sum of Pauli strings as text; or a stored Hamiltonian or run.
        auto_orbitals: What ``orbitals="auto"`` stands for, if the input is a geometry.
        **options: The keywords below; None leaves one unset. A geometry takes all but ``encoding``. A file
            of integrals takes ``multiplicity``, ``electrons``, ``frozen_core``, ``active_space``,
            ``orbitals``, ``irrep`` and ``references="fci"``. Pauli strings take ``electrons``,
            ``multiplicity`` and ``encoding``. A stored Hamiltonian or run takes none.

    Keyword Args:
        basis (str): A name in PySCF's library or a file, for all elements or for each. Default: STO-3G.
        cartesian (bool): Whether shells have Cartesian functions (six d, ten f). Default: False.
        charge (int): The net charge. Default: the file's, else 0.
        multiplicity (int): 2S + 1 of the wanted state. Default: the file's, else the lowest that fits; for
            Pauli strings, or with ``electrons`` for each spin, any.
        unit (str): ``angstrom`` or ``bohr``, of the coordinates. Default: the file's, else angstrom.
        frozen_core (bool | int): True freezes the atoms' chemical cores, and a number that many orbitals.
            An FCIDUMP names no atoms, and needs the number. Default: False.
        active_space (tuple[int, int]): The active electrons and orbitals, around the Fermi level.
            Default: all that are not frozen.
        orbitals (str): Within the active space: ``canonical``, ``local`` (Foster-Boys), or the natural
            orbitals of ``mp2`` or ``ccsd``. The default, ``auto``, is MP2's, or canonical ones if MP2 fails.
            For a file of integrals, ``local`` is Edmiston and Ruedenberg's, and ``canonical`` keeps its own.
        irrep (str | int): The wanted state's irrep: a name such as ``B1g``, an FCIDUMP's number, or ``any``.
            Default: the file's ISYM, else any.
        electrons (int | tuple[int, int]): The electrons before any are frozen: a total, or those of spin up
            and of spin down. Default: the input's. A molecule's Pauli strings need it.
        references (str | tuple[str, ...]): The energies to compute beside Hartree-Fock's: any of ``cisd``,
            ``ccsd``, ``ccsd_t`` and ``fci``, or ``none``. The default, ``auto``, is CCSD and CCSD(T) where
            they are cheap.
        encoding (str): That of Pauli strings: ``jordan-wigner`` (the default), ``bravyi-kitaev``
            or ``parity``.

    Returns:
        The Hamiltonian of the active space. Its ``assumptions`` say which defaults were taken.

    Raises:
        InputError: If the input cannot be read or is too large, or if an option is unknown, impossible or
            does not apply to this kind of input.
    """
    chosen = validate(MoleculeOptions, {name: value for name, value in options.items() if value is not None})
    found = identify_source(source)
    if found.kind == "store":
        from anqs_dist.storage.hamiltonian import read_hamiltonian

        chosen.require_only((), "a stored Hamiltonian")
        return read_hamiltonian(Path(found.name))
    if found.kind in ("fcidump", "openfermion"):
        return Hamiltonian.build(_load_integrals(found, chosen))
    if found.kind == "operator":
        from anqs_dist.hamiltonian.qubits.operators import build_qubit_hamiltonian

        chosen.require_only(("electrons", "multiplicity", "encoding"), "a qubit operator")
        terms, n_qubits = parse_qubit_operator(found.text, source=found.name)
        return build_qubit_hamiltonian(
            terms,
            nelec=chosen.electrons,
            multiplicity=chosen.multiplicity,
            n_qubits=n_qubits,
            encoding=chosen.encoding,
        )
    first, *others = (
        parse_inline(found.text) if found.kind == "inline" else parse_frames(found.text, source=found.name)
    )
    if chosen.basis is None and names_basis(found.text):
        logger.warning(
            "The file's method and basis are not read. Taking %s; --basis names another.", DEFAULT_BASIS
        )
    if others:
        logger.warning(
            "%s holds %d frames; taking the first. `anqs curve` runs all.", found.name, 1 + len(others)
        )
    return _load_geometry(first, chosen, auto_orbitals)


def _load_integrals(source: Source, options: MoleculeOptions) -> Integrals:
    require_integral_options(options, "an FCIDUMP" if source.kind == "fcidump" else "an OpenFermion file")
    try:
        if source.kind == "fcidump":
            integrals = convert_file(parse_fcidump(source.text), options)
        else:
            from anqs_dist.formats.molecular_data import read_molecular_data

            integrals = convert_file(read_molecular_data(source.name), options)
    except InputError as error:
        raise InputError(f"{source.name}: {error}") from None
    return replace(integrals, source={"kind": source.kind, "file": source.name} | integrals.source)


def _load_geometry(geometry: Geometry, options: MoleculeOptions, auto_orbitals: str) -> Hamiltonian:
    from anqs_dist.hamiltonian.molecule import build_integrals

    if options.orbitals == "auto":
        options = options.model_copy(
            update={"orbitals": validate(MoleculeOptions, {"orbitals": auto_orbitals}).orbitals}
        )
    return Hamiltonian.build(build_integrals(geometry, options))
