"""One ordinary file of each format. The tests read them, and the fuzzer starts from them."""

ROWS = [("O", 0.0, 0.0, 0.0), ("H", 0.0, 0.0, 0.96), ("H", 0.96, 0.0, 0.0)]
BOHR = 0.52917721092


def write(form, rows=ROWS):
    return "".join(form.format(*row, number=number) + "\n" for number, row in enumerate(rows, 1))


ATOMS = write("{} {} {} {}")
PDB_RECORD = "HETATM{number:5} {0:>2}   HOH A   1    {1:8.3f}{2:8.3f}{3:8.3f}  1.00  0.00           {0}"

# Each is the same water cation.
GEOMETRIES = {
    "xyz": f"3\ncharge=1 multiplicity=2\n{ATOMS}",
    "extended xyz": f'3\nProperties=species:S:1:pos:R:3 charge=1 pbc="F F F"\n{ATOMS}',
    "psi4": f"1 2\n{ATOMS}units angstrom\n",
    "zmatrix": "1 2\nO\nH 1 0.96\nH 1 0.96 2 90\n",
    "zmatrix with variables": "charge 1\nO1\nH2 O1 r\nH3 O1 r H2 a\n\nr = 0.96\na = 90.0\n",
    "orca": f"! HF def2-SVP\n%pal nprocs 2 end\n* xyz 1 2  # the cation\n{ATOMS}*\n",
    "orca in bohr": "! Bohrs\n*xyz 1 2\n"
    + write("{} {} {} {}", [(each, *(x / BOHR for x in where)) for each, *where in ROWS])
    + "*\n",
    "orca internal": "* int 1 2\nO 0 0 0 0 0 0\nH 1 0 0 0.96 0 0\nH 1 2 0 0.96 90 0\n*\n",
    "gaussian": f"%chk=water.chk\n# ROHF/6-31G\n\nwater\n\n1 2\n{ATOMS}\n",
    "gaussian zmatrix": "#p hf/sto-3g\n\nwater\n\n1,2\nO\nH 1 B1\nH 1 B1 2 A1\n\nB1 0.96\nA1 90.\n\n",
    "turbomole": "$coord\n"
    + write("{1} {2} {3} {0}", [(each.lower(), *(x / BOHR for x in where)) for each, *where in ROWS])
    + "$chrg 1\n$end\n",
    "mol": "water\n  editor            3D\n\n  3  2  0  0  0  0  0  0  0  0999 V2000\n"
    + write("{1:10.4f}{2:10.4f}{3:10.4f} {0}   0  0  0  0  0")
    + "  1  2  1  0\n  1  3  1  0\nM  CHG  1   1   1\nM  RAD  1   1   2\nM  END\n",
    "sdf v3000": "water\n\n\n  0  0  0     0  0            999 V3000\nM  V30 BEGIN CTAB\n"
    + "M  V30 COUNTS 3 0 0 0 0\nM  V30 BEGIN ATOM\n"
    + write("M  V30 {number} {} {} {} {} 0").replace(" 0\n", " 0 CHG=1\n", 1)
    + "M  V30 END ATOM\nM  V30 END CTAB\nM  END\n> <name>\nwater\n\n$$$$\n",
    "pdb": "TITLE     water\n" + write(PDB_RECORD).replace("O\n", "O1+\n", 1) + "END\n",
}

# Each is 1.5 - 0.25 Z0 + 0.5 X0 Y1.
OPERATORS = {
    "openfermion": "1.5 [] +\n-0.25 [Z0] +\n(0.5+0j) [X0 Y1]\n",
    "pennylane": "1.5 * I(0) + -0.25 * Z(0) + 0.5 * (X(0) @ Y(1))\n",
    "pennylane on lines": "(\n    1.5 * I([0, 1])\n  + -0.25 * Z(0)\n  + 0.5 * (X(0) @ Y(1))\n)\n",
    "pennylane before 0.36": "  (1.5) [I0]\n+ (-0.25) [Z0]\n+ (0.5) [X0 Y1]\n",
    "qiskit": "SparsePauliOp(['II', 'IZ', 'YX'],\n              coeffs=[ 1.5 +0.j, -0.25+0.j,  0.5 +0.j])\n",
    "qiskit list": "[('II', (1.5+0j)), ('IZ', (-0.25+0j)), ('YX', np.complex128(0.5+0j))]\n",
    "qiskit opflow": "1.5 * II\n- 0.25 * IZ\n+ 0.5 * YX\n",
    "labels": "II 1.5\nIZ -0.25\nYX 0.5\n",
}

# Each is the Hubbard dimer with t = 1 and U = 4.
_REPULSION, _HOPPING, _BREAK = "4.0 1 1 1 1\n4.0 2 2 2 2\n", "-1.0 2 1 0 0\n", "0.0 0 0 0 0\n"
FCIDUMPS = {
    "plain": f" &FCI NORB=2,NELEC=2,MS2=0,\n  ORBSYM=2*1,\n  ISYM=1,\n &END\n{_REPULSION}{_HOPPING}{_BREAK}",
    "numbers in the header": "&FCI NORB=2,NELEC=2,\n EPS=-1.0,\n 1.0,\n/\n" + _REPULSION + _HOPPING + _BREAK,
    "unrestricted, without the repulsion of like spins": "&FCI NORB=2,NELEC=2,IUHF=1 &END\n"
    + f"{_BREAK * 2}{_REPULSION}{_BREAK}{(_HOPPING + _BREAK) * 2}{_BREAK}",
}

# Each gives hydrogen the same two shells.
BASES = {
    "nwchem": '# a comment\nBASIS "ao basis" SPHERICAL PRINT\nH S\n 2.0 0.3\n 0.4 0.8\nH P\n 1.0 1.0\n'
    "He S\n 1.5 1.0\nEND\nECP\nNa nelec 10\nNa ul\n 2 1.0 0.0\nNa S\n 2 1.4 10.8\nEND\n",
    "bare": "H S\n 2.0 0.3\n 0.4 0.8\nH P\n 1.0 1.0\n",
    "gaussian": "! a comment\nH 0\nS 2 1.00\n 0.2D+01 0.3\n 0.4 0.8\nP 1 1.00\n 1.0 1.0\n****\n",
}
