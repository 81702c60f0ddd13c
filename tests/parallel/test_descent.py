import numpy as np
import pytest

from anqs_dist.parallel.descent import Descent, join_state, split_state
from tests.ansatz.networks import make_network
from tests.parallel.groups import run_together


@pytest.mark.parametrize("optimizer", ["adam", "soap"])
def test_the_steps_do_not_depend_on_how_the_layers_are_dealt(optimizer):
    ansatz, _, start = make_network()
    gradients = np.random.default_rng(0).normal(size=(12, len(start)))

    def descend(size, iterations, parameters, state):
        parts = split_state(state, ansatz, optimizer, size)

        def step(worker):
            descent = Descent(worker, ansatz, parameters, optimizer, parts[worker.group.rank])
            for iteration in iterations:
                own = descent.reduce(gradients[iteration - 1] / size)
                assert descent.descend(own, rate=0.1, iteration=iteration)
            assert not descent.descend(np.full_like(own, np.nan), rate=0.1, iteration=13)
            return descent.parameters, descent.read_state()

        found, states = zip(*run_together(size, step), strict=True)
        assert all(np.array_equal(each, found[0]) for each in found)
        return found[0], join_state(states)

    # Sixteen workers are more than there are layers.
    regrouped = descend(16, range(6, 13), *descend(2, range(1, 6), start, {}))
    np.testing.assert_allclose(regrouped[0], descend(1, range(1, 13), start, {})[0], atol=1e-9)
    assert np.abs(regrouped[0] - start).max() > 0.1
