"""Runs the examples of the README and the docs, and checks that the pages keep up with the code."""

import re
import shlex
from pathlib import Path

import pytest

import anqs_dist
from tests.cli.conftest import anqs  # noqa: F401
from tests.molecules import LIH, load

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def list_examples(page):
    blocks = re.findall(r"(<!-- not run: .*? -->\n)?```(\w*)\n(.*?)```", page.read_text(), re.DOTALL)
    return [
        (language, text) for skipped, language, text in blocks if not skipped and language in ("sh", "python")
    ]


@pytest.mark.parametrize("page", list(filter(list_examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, anqs):  # noqa: F811
    Path("pipelines").symlink_to(ROOT / "pipelines")
    anqs_dist.solve(load(LIH), iterations=1, out="run.zarr")
    for language, text in list_examples(page):
        if language == "python":
            exec(text, {"__name__": "__main__"})
            continue
        for program, *arguments in (shlex.split(line, comments=True) for line in text.splitlines()):
            outcome = anqs(*arguments)
            assert (program, outcome.status) == ("anqs", 0), outcome.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_setting_and_result_key_is_documented():
    page = (ROOT / "docs/command-line.md").read_text()
    result = anqs_dist.solve(load(LIH), iterations=1)
    assert [
        name for name in [*anqs_dist.Settings.model_fields, *result.to_dict()] if f"`{name}`" not in page
    ] == []
