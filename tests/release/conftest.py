import io
import lzma
import tarfile

import pytest

from tests.cli.conftest import anqs  # noqa: F401
from tests.release.record import ARCHIVE, HOST


@pytest.fixture(scope="session")
def archive():
    with tarfile.open(fileobj=io.BytesIO(lzma.decompress(ARCHIVE.read_bytes()))) as opened:
        yield opened


@pytest.fixture
def unpack(archive, monkeypatch, tmp_path):
    """Copy the archive's entries of these stems to the working directory, and take their machine's name."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("platform.node", lambda: HOST)

    def unpack(*stems):
        members = [member for member in archive.getmembers() if member.name.partition(".")[0] in stems]
        archive.extractall(tmp_path, members, filter="data")

    return unpack
