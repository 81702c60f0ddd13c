"""The files that describe the package must keep up with it."""

import pkgutil
import re
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import yaml
from packaging.requirements import Requirement

import anqs_dist.kernels

ROOT = Path(__file__).parents[1]


def test_what_the_make_targets_install_is_pinned_within_its_range():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = map(Requirement, project["dependencies"] + extras["test"] + extras["docs"] + extras["bench"])
    pins = dict(re.findall(r"(?m)^(\S+)==(\S+)", (ROOT / "constraints.txt").read_text().lower()))
    unpinned = [
        each for each in wanted if not (pin := pins.get(each.name.lower())) or pin not in each.specifier
    ]
    assert unpinned == []


def test_the_api_reference_has_every_public_name_and_none_that_is_gone():
    paths = re.findall(r"(?m)^::: (\S+)", (ROOT / "docs/api.md").read_text())
    assert {pkgutil.resolve_name(path).__name__ for path in paths} >= set(anqs_dist.__all__)


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == anqs_dist.__version__


def test_a_folder_that_an_upgrade_leaves_does_not_hide_a_moved_module(tmp_path, monkeypatch):
    (tmp_path / "outside/__pycache__").mkdir(parents=True)
    monkeypatch.setattr("anqs_dist.kernels.__path__", [str(tmp_path), *anqs_dist.kernels.__path__])
    monkeypatch.delitem(sys.modules, "anqs_dist.kernels.outside", raising=False)
    assert import_module("anqs_dist.kernels.outside") is import_module("anqs_dist.kernels.external")
