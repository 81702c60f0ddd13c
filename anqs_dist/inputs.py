"""From any INPUT to a Hamiltonian. The content tells what kind it is."""

import logging
import os
import re
from os import PathLike
from pathlib import Path
from typing import Any

from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.errors import InputError
from anqs_dist.formats.fcidump import parse_fcidump
from anqs_dist.formats.geometry import Geometry, parse_geometry
from anqs_dist.formats.namelist import has_namelist
from anqs_dist.formats.qubit_text import has_operator_terms, parse_qubit_operator
from anqs_dist.formats.text import normalize_text, read_text
from anqs_dist.formats.xyz import parse_xyz_frames
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.validation import validate

logger = logging.getLogger(__name__)

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def load_hamiltonian(
    source: str | PathLike[str], *, auto_orbitals: str = "auto", **options: Any
) -> Hamiltonian:
    """Build or read the Hamiltonian of any input.

    Args:
        source: An XYZ file, an inline geometry, an FCIDUMP, an OpenFermion ``MolecularData`` file, a
            ``QubitOperator`` as text, or a stored Hamiltonian or run.
        auto_orbitals: What ``orbitals="auto"`` stands for, if the input is a geometry.
        **options: Fields of `MoleculeOptions`; None leaves one unset. One that cannot apply is an error.
    """
    chosen = validate(MoleculeOptions, {name: value for name, value in options.items() if value is not None})
    if not isinstance(source, str | PathLike):
        raise InputError(f"the input must be a path or an inline geometry, not {type(source).__name__}")
    if not str(source).strip():
        raise InputError("the input is empty; give a file, or a geometry such as 'N 0 0 0; N 0 0 1.1'")
    # Unlike pathlib's, these tests take text that is too long to be a path.
    name = os.path.expanduser(source)  # noqa: PTH111
    if isinstance(source, str) and not os.path.lexists(name) and _is_inline(source):
        return _load_inline(normalize_text(source), chosen, auto_orbitals)
    if os.path.isdir(name):  # noqa: PTH112
        from anqs_dist.storage.hamiltonian import read_hamiltonian

        chosen.require_only((), "a stored Hamiltonian")
        return read_hamiltonian(Path(name))
    if _is_hdf5(Path(name)):
        from anqs_dist.formats.molecular_data import read_molecular_data

        return Hamiltonian.build(read_molecular_data(name, chosen))
    return _load_text(read_text(name), name, chosen, auto_orbitals)


def _is_inline(source: str) -> bool:
    """Tell a geometry or an operator, even a faulty one, from the name of a missing file."""
    if "\n" in source or ";" in source or has_operator_terms(source):
        return True
    return bool(re.search(r"[\s,][-+\u2212.]*\d", source)) and not re.search(r"/|\.[A-Za-z]\w*$", source)


def _is_hdf5(path: Path) -> bool:
    try:
        if not path.is_file():  # peeking would use up a pipe
            return False
        with path.open("rb") as file:
            return file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
    except OSError:  # reading it as text gives the cause
        return False


def _load_inline(text: str, options: MoleculeOptions, auto_orbitals: str) -> Hamiltonian:
    if has_operator_terms(text) or has_namelist(text) or re.match(r"\s*\d+ *\n", text):
        return _load_text(text, "the input", options, auto_orbitals)
    return _load_geometry(parse_geometry(text), options, auto_orbitals)


def _load_text(text: str, source: str, options: MoleculeOptions, auto_orbitals: str) -> Hamiltonian:
    if not text or text.isspace():
        raise InputError(f"{source} is empty")
    if has_namelist(text):
        return Hamiltonian.build(parse_fcidump(text, options, source=source))
    if has_operator_terms(text) and not re.match(r"\s*\d+[ \t]*\n", text):
        from anqs_dist.hamiltonian.operators import build_qubit_hamiltonian

        options.require_only(("electrons", "multiplicity"), "a qubit operator")
        terms = parse_qubit_operator(text, source=source)
        return build_qubit_hamiltonian(terms, nelec=options.electrons, multiplicity=options.multiplicity)
    first, *others = parse_xyz_frames(text, source=source)
    if others:
        logger.warning(
            "%s holds %d frames; taking the first. `anqs curve` runs all.", source, 1 + len(others)
        )
    return _load_geometry(first, options, auto_orbitals)


def _load_geometry(geometry: Geometry, options: MoleculeOptions, auto_orbitals: str) -> Hamiltonian:
    from anqs_dist.hamiltonian.molecule import build_integrals

    if options.orbitals == "auto":
        options = validate(MoleculeOptions, options.model_dump() | {"orbitals": auto_orbitals})
    return Hamiltonian.build(build_integrals(geometry, options))
