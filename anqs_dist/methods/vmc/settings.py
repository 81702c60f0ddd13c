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

    def is_open(self, name: str) -> bool:
        """Tell whether a setting is left to the run. A whole ``model_dump`` does not tell what was given."""
        given = set() if self.model_fields_set >= self.model_dump().keys() else self.model_fields_set
        return name not in given and getattr(self, name) == VmcSettings.model_fields[name].default
