import math

from anqs_dist.cluster.runtime.timeouts import Timeouts


def find_deadline(ahead, *, n_behind=1, longest=0.5, first=False):
    return Timeouts().find_deadline(ahead=ahead, n_behind=n_behind, longest=longest, first=first)


def test_no_deadline_until_half_of_the_workers_wait():
    assert find_deadline([]) == find_deadline([0.1], n_behind=2) == math.inf
    assert find_deadline([0.1, 0.1], n_behind=2) == 120


def test_the_deadline_leaves_room_for_compiling_and_for_sudden_long_calls():
    assert find_deadline([0.1], first=True) == 1800
    assert find_deadline([600.0]) > 10 * 600
    assert find_deadline([0.1], longest=30) > 100 * 30
