"""Starting or joining a Dask cluster: on this machine, through a batch system, or by its address."""
