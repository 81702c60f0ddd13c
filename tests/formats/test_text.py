import gzip

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anqs_dist import limits
from anqs_dist.errors import InputError
from anqs_dist.formats.text import read_text

TEXT = "2\nbond 0.74 Å\nH 0 0 0\nH 0 0 -0.74\n"
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_way_of_saving_gives_the_same_text(tmp_path, encoding, newline, pack):
    (tmp_path / "file").write_bytes(pack(TEXT.replace("\n", newline).encode(encoding)))
    assert read_text(tmp_path / "file") == TEXT


def test_a_terminals_colours_are_dropped(tmp_path):
    (tmp_path / "file").write_text(f"\x1b[1;32m{TEXT}\x1b[0m", encoding="utf-8")
    assert read_text(tmp_path / "file") == TEXT


def test_typographic_characters_become_plain(tmp_path):
    (tmp_path / "file").write_bytes(TEXT.replace(" ", "\u00a0").replace("-", "\u2212").encode())
    assert read_text(tmp_path / "file") == TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(TEXT.encode())[:-10], "truncated or damaged gzip"),
        (b"PK\x03\x04 and so on", "zip archive"),
        (b"some text\x00\x00\x00", "not a text file"),
        (TEXT.encode("utf-16")[:-1], "UTF-16"),
    ],
    ids=["gzip", "zip", "binary", "utf-16"],
)
def test_damaged_files_are_refused(tmp_path, content, cause):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "file")


def test_missing_files_and_directories_are_named(tmp_path):
    with pytest.raises(InputError, match="absent: no such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="is a directory"):
        read_text(tmp_path)


def test_the_size_limit_applies_after_expansion(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    (tmp_path / "file").write_bytes(gzip.compress(b" " * 100_000))
    with pytest.raises(InputError, match="limit of 10 kB"):
        read_text(tmp_path / "file")


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.sampled_from([b"", b"\x1f\x8b", b"\xff\xfe", b"\xef\xbb\xbf"]), st.binary(max_size=30))
def test_any_bytes_give_clean_text_or_an_input_error(tmp_path_factory, mark, content):
    path = tmp_path_factory.getbasetemp() / "arbitrary-bytes"
    path.write_bytes(mark + content)
    try:
        text = read_text(path)
    except InputError:
        return
    assert not set(text) & set("\r\x00\ufeff")
