import csv

from anqs_dist.storage.store import Store
from anqs_dist.studies.exports import export_file, format_csv


def test_text_never_becomes_a_formula():
    row = {"a": "=1+1", "b": "\t@x", "c": 'x,"y";-z\n+w', "d": -1.5, "e": None, "f": [6, 6], "g": True}
    (_, cells) = csv.reader(format_csv([row]).decode().splitlines())
    assert cells == ["'=1+1", "'@x", 'x,"y";\'-z +w', "-1.5", "", "6,6", "true"]


def test_only_a_study_s_own_unchanged_file_is_replaced(tmp_path):
    (tmp_path / "n2.csv").write_bytes(b"the user's")
    with Store.create(tmp_path / "n2.zarr", "curve", {}) as store:
        export_file(store, ".csv", b"first", owner="N2")
        assert export_file(store, ".csv", b"second", owner="N2").name == "n2-2.csv"
        export_file(store, ".csv", b"another's", owner="CO").write_bytes(b"edited")
        export_file(store, ".csv", b"another's", owner="CO")
    contents = {path.stem: path.read_bytes() for path in tmp_path.glob("*.csv")}
    assert contents == {"n2": b"the user's", "n2-2": b"second", "n2-3": b"edited", "n2-4": b"another's"}
