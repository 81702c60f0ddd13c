"""The numerics of each method, as steps that run on every worker."""
