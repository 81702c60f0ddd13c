import pytest


@pytest.fixture
def blank_plots(monkeypatch):
    """Save the second that rendering takes, in tests that are not about plots."""
    monkeypatch.setattr("anqs_dist.studies.figures.render_figure", lambda *_: b"")
