"""The release's names, import paths, signatures and settings are all still there."""

import inspect
from importlib import import_module

import pytest

import anqs_dist
from tests.release.helpers import LATEST, RELEASES, assert_callable_as_before
from tests.release.record import DEFAULTS, describe_parameters, find_object

OBJECTS = {
    f"{path}-{commit}": (path, described)
    for commit, release in RELEASES.items()
    for path, described in (release["names"] | release["deep_names"]).items()
}
# All that the releases' docs name, most of them in the table of architecture.md.
MODULES = [
    *("ansatz", "chemistry", "cli", "cluster", "hamiltonian", "inputs", "kernels", "optimize", "solver"),
    *("storage", "studies", "ansatz.fused", "ansatz.tree", "kernels.cuda", "kernels.device"),
    *("kernels.outside", "kernels.pairs", "kernels.paper", "kernels.selfcheck", "kernels.strings"),
    *("solver.settings", "storage.store", "formats", "parallel", "methods", "properties", "pyscf_plugin"),
    *("ansatz.autoregressive", "ansatz.backflow", "kernels.cpu", "kernels.partition", "kernels.spin_flip"),
    *("ansatz.autoregressive.fused", "ansatz.autoregressive.portable", "ansatz.backflow.fused", "moved"),
    *("ansatz.backflow.portable", "methods.anqs", "methods.sci", "methods.roots", "methods.vmc"),
    "solver.methods",
]
# Only the package's own devices had this method of the protocol, and no documented path led to one.
RENAMED = {("kernels.device.Device", "make_outside_search")}


def test_the_top_level_lists_every_name():
    assert set(LATEST["names"]) <= set(anqs_dist.__all__)
    assert {*LATEST["names"], "__version__"} <= set(dir(anqs_dist))


@pytest.mark.parametrize("module", MODULES)
def test_a_documented_module_is_imported(module):
    # A directory left with nothing but __pycache__ would import too, as a namespace without a file.
    assert import_module(f"anqs_dist.{module}").__file__


@pytest.mark.parametrize(
    "path",
    [
        *("ansatz.tree.Chooser", "ansatz.autoregressive.tree.Chooser", "ansatz.interface.Ansatz"),
        *("methods.interface.Method", "kernels.device.Device", "kernels.pairs.PairSearch"),
    ],
)
def test_a_documented_type_is_found(path):
    assert find_object(path)


@pytest.mark.parametrize("path", ["solver.settings.Settings", "inputs.load_hamiltonian"])
def test_both_paths_lead_to_one_object(path):
    assert find_object(path) is find_object(path.rpartition(".")[2])


@pytest.mark.parametrize(("path", "expected"), OBJECTS.values(), ids=OBJECTS)
def test_an_object_keeps_its_signatures_and_attributes(path, expected):
    thing = find_object(path)
    if "call" in expected:
        assert_callable_as_before(describe_parameters(thing), expected["call"], path)
    for name, parameters in expected.get("methods", {}).items():
        if (path, name) in RENAMED:
            continue
        assert_callable_as_before(describe_parameters(getattr(thing, name)), parameters, f"{path}.{name}")
    if "attributes" in expected:
        fields = [name for base in thing.__mro__ for name in inspect.get_annotations(base)]
        assert set(expected["attributes"]) - {*dir(thing), *fields} == set()


@pytest.mark.parametrize("case", LATEST["settings"])
def test_settings_keep_their_defaults(case):
    expected = LATEST["settings"][case]
    for settings in (anqs_dist.Settings(**DEFAULTS[case]), anqs_dist.Settings(**expected)):
        assert {name: getattr(settings, name) for name in expected} == expected
        # A study names its stored points after a hash of the dump, so not even a key may be added.
        assert settings.model_dump() == expected


@pytest.mark.parametrize(
    ("name", "choices"),
    [
        ("pairs", "auto strings terms batch trie"),
        ("dtype", "float32 float64"),
        ("initialisation", "reference random"),
        ("sampler", "gumbel adaptive"),
        ("local_energy", "subspace full"),
        ("update", "teacher energy"),
        ("optimizer", "soap adam"),
    ],
)
def test_a_setting_keeps_its_choices(name, choices):
    for choice in choices.split():
        assert getattr(anqs_dist.Settings(preset="paper", **{name: choice}), name) == choice


def test_errors_keep_their_bases():
    assert issubclass(anqs_dist.InputError, ValueError)
    assert issubclass(anqs_dist.RunError, RuntimeError)
