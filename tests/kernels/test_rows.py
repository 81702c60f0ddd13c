import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from anqs_dist.bits import pack_integers, unpack_integers
from anqs_dist.kernels import rows
from anqs_dist.kernels.rows import RowSet, unique_rows

VALUES = st.lists(
    st.builds(lambda low, shift: low << shift, st.integers(0, 7), st.sampled_from([0, 62, 125]))
)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(VALUES, VALUES)
def test_rows_behave_as_their_integers(values, queries):
    distinct, positions = unique_rows(pack_integers(values, 128), np)
    ordered = sorted(set(values))
    assert unpack_integers(distinct) == ordered
    assert [ordered[position] for position in positions] == values
    found = RowSet(distinct, np).find(pack_integers(queries, 128))
    assert found.tolist() == [ordered.index(query) if query in ordered else -1 for query in queries]


def test_colliding_hashes_change_nothing(monkeypatch):
    draw = rows._draw_byte_hashes
    monkeypatch.setattr(rows, "_draw_byte_hashes", lambda n_bytes, salt: draw(n_bytes, salt) & 15)
    values, everything = [3, 17, 40, 41, 200, 255], pack_integers(range(256), 8)
    row_set = RowSet(pack_integers(values, 8), np)
    assert row_set.find(everything).tolist() == [values.index(x) if x in values else -1 for x in range(256)]
    found = np.hstack([np.stack(chunk) for chunk in row_set.find_xors(everything[:9], everything, 100)])
    assert sorted(map(tuple, found.T)) == sorted(
        (i, i ^ x, k) for i in range(9) for k, x in enumerate(values)
    )
