"""The settings of variational Monte Carlo."""

from anqs_dist.methods.settings import Count, NetworkSettings, Positive, Size

LEAST_CHAINS = 16
"""Fewer give no error bar."""


class VmcSettings(NetworkSettings):
    """What ``method="vmc"`` reads. Its samples are Markov chains."""

    samples: Size = 512
    max_iterations: Count = 100_000
    checkpoint_every: Count = 1000
    learning_rate: Positive = 0.15
    coupling_threshold: Positive = 0.015
