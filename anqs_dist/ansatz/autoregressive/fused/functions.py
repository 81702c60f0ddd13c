"""tanh and softmax on an exponential that vectorises, which libm's does not. float64 still uses libm's."""

import numpy as np
from numpy import float32

from anqs_dist.kernels.jit import compile_vector_kernel

_LN2 = float32(np.log(2))
_LOG2_E = float32(1 / np.log(2))
_C2, _C3, _C4, _C5, _C6 = (float32(1 / factorial) for factorial in (2, 6, 24, 120, 720))
_ONE = float32(1)


@compile_vector_kernel
def _exp(x: np.floating) -> np.floating:
    """Return exp(x) for x <= 0, as 2^n exp(r) with n = round(x / ln 2) and r = x - n ln 2.

    2^n is written into a float's exponent bits. As |r| <= ln(2) / 2, Taylor's series to r^6 is enough.
    """
    if isinstance(x, float32):  # type: ignore[misc]
        x = max(x, float32(-80))
        power = np.rint(x * _LOG2_E)
        r = x - power * _LN2
        series = _ONE + r * (_ONE + r * (_C2 + r * (_C3 + r * (_C4 + r * (_C5 + r * _C6)))))
        return series * np.int32(np.int32(np.int32(power) + np.int32(127)) << np.int32(23)).view(float32)
    return np.exp(x)


@compile_vector_kernel
def activate(block: np.ndarray, biases: np.ndarray) -> None:
    """Add the biases to each row and take tanh z = sign(z) (1 - e^(-2|z|)) / (1 + e^(-2|z|)), in place."""
    for row in range(len(block)):
        for unit in range(len(biases)):
            block[row, unit] += biases[unit]
    flat = block.ravel()
    for place in range(len(flat)):
        decay = _exp(float32(-2) * abs(flat[place]))
        flat[place] = np.copysign((_ONE - decay) / (_ONE + decay), flat[place])


@compile_vector_kernel
def normalise(block: np.ndarray, biases: np.ndarray, transitions: np.ndarray, states: np.ndarray) -> None:
    """Turn log-amplitudes a into p(v) = exp(2 a_v) / sum_w exp(2 a_w) over the allowed values, in place.

    Args:
        block: a without its biases, shape ``(n, values)``. Forbidden values end as 0.
        biases: Shape ``(values,)``.
        transitions: The level's table of ``MaskTable``, shape ``(states, values)``.
        states: Each row's state in that table.
    """
    for row in range(len(block)):
        state, peak = states[row], block.dtype.type(-1e30)
        for value in range(len(biases)):
            logit = block[row, value] + biases[value] if transitions[state, value] >= 0 else float32(-1e30)
            block[row, value], peak = logit, max(peak, logit)
        for value in range(len(biases)):
            block[row, value] = float32(2) * (block[row, value] - peak)
    flat = block.ravel()
    for place in range(len(flat)):
        flat[place] = _exp(flat[place]) if flat[place] > float32(-1e29) else float32(0)
    for row in range(len(block)):
        total = block.dtype.type(0)
        for value in range(len(biases)):
            total += block[row, value]
        for value in range(len(biases)):
            block[row, value] *= _ONE / total
