"""Starting Dask, one worker's share of the work, and the coordinator."""
