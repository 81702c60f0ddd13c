"""The three searches for coupled pairs of arXiv:2408.07625, as array code for NumPy and CuPy.

They work on any `PauliTable`. A *flip* is one of its distinct non-zero XY masks, and two determinants x and y
of a batch can be coupled only if x XOR y is a flip. The searches differ in how they find such pairs.
"""
