"""The release's names, import paths, signatures and settings are all still there."""

import inspect
from importlib import import_module

import pytest

import anqs_dist
from tests.release.helpers import RELEASE, assert_callable_as_before, assert_kept
from tests.release.record import describe_parameters, find_object

OBJECTS = RELEASE["names"] | RELEASE["deep_names"]
# All that the release's docs name, most of them in the table of architecture.md.
MODULES = [
    *("ansatz", "chemistry", "cli", "cluster", "hamiltonian", "inputs", "kernels", "optimize", "solver"),
    *("storage", "studies", "ansatz.fused", "ansatz.tree", "kernels.cuda", "kernels.device"),
    *("kernels.outside", "kernels.pairs", "kernels.paper", "kernels.selfcheck", "kernels.strings"),
    *("solver.settings", "storage.store"),
]
# Only the package's own devices had this method of the protocol, and no documented path led to one.
RENAMED = {("kernels.device.Device", "make_outside_search")}


def test_the_top_level_lists_every_name():
    assert set(RELEASE["names"]) <= set(anqs_dist.__all__)
    assert {*RELEASE["names"], "__version__"} <= set(dir(anqs_dist))


@pytest.mark.parametrize("module", MODULES)
def test_a_documented_module_is_imported(module):
    # A directory left with nothing but __pycache__ would import too, as a namespace without a file.
    assert import_module(f"anqs_dist.{module}").__file__


def test_a_sampler_has_its_documented_type():
    assert find_object("ansatz.tree.Chooser")


@pytest.mark.parametrize("path", ["solver.settings.Settings", "inputs.load_hamiltonian"])
def test_both_paths_lead_to_one_object(path):
    assert find_object(path) is find_object(path.rpartition(".")[2])


@pytest.mark.parametrize("path", OBJECTS)
def test_an_object_keeps_its_signatures_and_attributes(path):
    thing, expected = find_object(path), OBJECTS[path]
    if "call" in expected:
        assert_callable_as_before(describe_parameters(thing), expected["call"], path)
    for name, parameters in expected.get("methods", {}).items():
        if (path, name) in RENAMED:
            continue
        assert_callable_as_before(describe_parameters(getattr(thing, name)), parameters, f"{path}.{name}")
    if "attributes" in expected:
        fields = [name for base in thing.__mro__ for name in inspect.get_annotations(base)]
        assert set(expected["attributes"]) - {*dir(thing), *fields} == set()


@pytest.mark.parametrize("preset", RELEASE["settings"])
def test_settings_keep_their_defaults(preset):
    expected = RELEASE["settings"][preset]
    defaults = anqs_dist.Settings() if preset == "default" else anqs_dist.Settings(preset=preset)
    for settings in (defaults, anqs_dist.Settings(**expected)):
        assert {name: getattr(settings, name) for name in expected} == expected
        assert_kept(settings.model_dump(), expected)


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
