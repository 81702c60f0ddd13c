import logging
import sys
from types import SimpleNamespace

import pytest

from anqs_dist.cli.main import main


@pytest.fixture
def anqs(capfd, monkeypatch, tmp_path):
    """Run the command in this process, in an empty directory. An uncaught error fails the test."""
    monkeypatch.chdir(tmp_path)
    logger = logging.getLogger("anqs_dist")
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(logger, name, getattr(logger, name))

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["anqs", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_info:
            main()
        out, err = capfd.readouterr()
        return SimpleNamespace(status=exit_info.value.code, out=out, err=err)

    return run
