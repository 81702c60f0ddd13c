"""The release's commands take the same flags, and print the same keys."""

import pytest

from tests.release.helpers import LATEST, RELEASE, RELEASES, assert_kept, read_csv, read_json
from tests.release.record import FRESH

COMMANDS = {
    f"{command}-{commit}": (command, flags)
    for commit, release in RELEASES.items()
    for command, flags in release["commands"].items()
}


@pytest.mark.parametrize(("command", "flags"), COMMANDS.values(), ids=COMMANDS)
def test_a_command_takes_every_flag(anqs, command, flags):
    # The parser refuses an unknown flag, a switch with a value and an option without one. Only then does it
    # act on --help, which ends the command before any value is used.
    options = [f"{option}=1" for option in flags["options"]]
    outcome = anqs(command, "--help", *options, *flags["switches"])
    assert outcome.status == 0, outcome.err


@pytest.mark.parametrize("flag", ["--no-such-flag", "--json=1"])
def test_help_does_not_hide_a_wrong_flag(anqs, flag):
    assert anqs("show", "--help", flag).status == 2


def test_the_version_is_printed(anqs):
    assert anqs("--version").out.startswith("anqs-dist ")


@pytest.mark.parametrize("name", ["prepare", "check-curve", "check-scaling"])
def test_a_command_prints_what_it_did(anqs, unpack, name):
    unpack("hydrogen", "curve", "scaling")
    assert_kept(read_json(anqs(*FRESH[name].split(), "--json")), RELEASE["fresh"][name], tolerance=1e-6)


def test_a_new_run_fills_every_key_and_column(anqs, unpack):
    unpack("water")
    command = (
        "run water.xyz --basis sto-3g --charge 0 --multiplicity 1 --unit angstrom --frozen-core "
        "--orbitals mp2 --irrep A1 --references ccsd_t,fci --samples 10 --iterations 3 --seed 1 "
        "--preset default --determinants 30 --pt2 --pairs strings --dtype float64 --width 4 --qudit-size 4 "
        "--learning-rate 0.01 --spin-penalty 0.1 --set tolerance=1e-4 --device cpu --threads 1 "
        "--time-limit 100000 --checkpoint-every 2 --out new.zarr --json"
    )
    expected = RELEASE["runs"]["refined"]
    printed = read_json(anqs(*command.split()))
    assert_kept(printed, expected["show"], unpinned=expected["show"])
    assert printed.keys() >= LATEST["runs"]["anqs"]["show"].keys()
    assert printed["reference_energies"].keys() >= expected["show"]["reference_energies"].keys()
    assert (printed["iterations"], printed["n_determinants"], printed["n_qubits"]) == (3, 30, 12)

    row = read_csv(anqs("show", "new.zarr", "--history").out.splitlines())[-1]
    stored = read_csv(expected["history"])[-1]
    assert [column for column, cell in stored.items() if cell and not row.get(column)] == []
    assert len(read_json(anqs("show", "new.zarr", "--leading", 3, "--json"))["leading_determinants"]) == 3


def test_the_doctor_keeps_its_keys(anqs):
    expected = LATEST["doctor"]
    report = read_json(anqs("doctor", "--device", "cpu", "--json"))
    (worker,) = report["workers"]
    assert report["passed"] is True
    assert set(expected["keys"]) <= report.keys()
    assert set(expected["worker"]) <= worker.keys()
    assert set(expected["versions"]) <= worker["versions"].keys()
    assert worker["checks"]
    assert all(set(expected["check"]) <= check.keys() for check in worker["checks"])


@pytest.mark.parametrize(
    "command", ["show missing.zarr", "show pauli.zarr", "run pauli.zarr --out pauli.zarr"]
)
def test_bad_input_exits_with_2(anqs, unpack, command):
    unpack("pauli")
    outcome = anqs(*command.split())
    assert (outcome.status, outcome.out) == (2, "")
