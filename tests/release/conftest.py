import io
import lzma
import tarfile
from contextlib import ExitStack

import pytest

from tests.cli.conftest import anqs  # noqa: F401
from tests.release.record import COMMITS, HERE, HOST


@pytest.fixture(scope="session")
def archives():
    packed = ((HERE / f"{commit}.tar.xz").read_bytes() for commit in COMMITS.values())
    with ExitStack() as stack:
        yield [
            stack.enter_context(tarfile.open(fileobj=io.BytesIO(lzma.decompress(each)))) for each in packed
        ]


@pytest.fixture
def unpack(archives, monkeypatch, tmp_path):
    """Copy the archives' entries of these stems to the working directory, and take their machine's name."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("platform.node", lambda: HOST)

    def unpack(*stems):
        for archive in archives:
            members = [member for member in archive.getmembers() if member.name.partition(".")[0] in stems]
            archive.extractall(tmp_path, members, filter="data")

    return unpack
