"""The releases' answers, and comparisons that let keys, columns and notes be added but never lost."""

import csv
import json
from pathlib import Path

import pytest

from tests.release.record import COMMITS, HERE

RELEASES = {commit: json.loads((HERE / f"{commit}.json").read_text()) for commit in COMMITS.values()}
RELEASE, LATEST = RELEASES["db02ab1"], RELEASES["15647b5"]


def assert_kept(found, expected, *, tolerance=0, unpinned=(), where="result"):
    """Check that JSON holds all that it did. Under a key in ``unpinned`` only the type must stay."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in found, f"{where} has lost {key!r}"
            if key in unpinned:
                assert value is None or type(found[key]) is type(value), f"{where}.{key}"
            elif key == "notes" and isinstance(value, list):
                assert set(value) <= set(found[key]), f"{where}.{key}"
            else:
                assert_kept(found[key], value, tolerance=tolerance, unpinned=unpinned, where=f"{where}.{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for number, value in enumerate(expected):
            assert_kept(
                found[number], value, tolerance=tolerance, unpinned=unpinned, where=f"{where}[{number}]"
            )
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=0, abs=tolerance), where
    else:
        assert found == expected, where


def read_csv(lines):
    return list(csv.DictReader(lines))


def read_files(path):
    return {file: file.read_bytes() for file in Path(path).rglob("*") if file.is_file()}


def read_json(outcome):
    assert outcome.status == 0, outcome.err
    return json.loads(outcome.out)


def assert_callable_as_before(found, expected, where):
    """Check that every call that fitted one ``describe_parameters`` means the same under another."""
    kinds = [description.split()[0] for description in found.values()]
    for name, description in expected.items():
        if description.startswith("VAR_"):
            assert description in kinds, f"{where} has lost *{name}"
        elif " = <function" in description:  # Its address changes from run to run.
            assert found.get(name, "").startswith(description.partition("<function")[0]), f"{where}({name})"
        else:
            assert found.get(name) == description, f"{where}({name})"
    positional = [name for name, description in expected.items() if description.startswith("POSITIONAL")]
    assert list(found)[: len(positional)] == positional, f"{where} has moved its positional parameters"
    kept = [name for name, description in expected.items() if not description.startswith("VAR_")]
    assert [name for name in found if name in kept] == kept, f"{where} has reordered its parameters"
    for name in found.keys() - expected.keys():
        assert " = " in found[name] or found[name].startswith("VAR_"), f"{where} now requires {name}"
