"""A stored run's status, which ``RunRecord.save_status`` writes. Reading it needs none of the methods."""

from typing import Any

from anqs_dist.solver.settings import Settings
from anqs_dist.storage.store import Store
from anqs_dist.validation import validate


def read_status(store: Store) -> tuple[dict[str, Any], Settings]:
    """Return a run's last good status, and its settings with every change since the store was made."""
    status = saved.values if (saved := store.salvage("status")) else {}
    return status, validate(Settings, store.settings | status.get("changes", {}), source=store.path)
