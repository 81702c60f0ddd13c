import re
from pathlib import Path

import anqs_dist

LAYERS = [
    "chemistry",
    "hamiltonian",
    "kernels",
    "ansatz",
    "optimize",
    "cluster",
    "storage",
    "inputs",
    "solver",
    "studies",
    "cli",
]


def test_imports_go_one_way():
    root = Path(anqs_dist.__file__).parent
    rank = {name: place for place, name in enumerate(LAYERS, 1)} | {"__init__": 99, "__main__": 99}
    upward = [
        (str(path.relative_to(root)), imported)
        for path in root.rglob("*.py")
        for imported in re.findall(r"^\s*(?:from|import) anqs_dist\.(\w+)", path.read_text(), re.MULTILINE)
        if rank.get(imported, 0) > rank.get(path.relative_to(root).parts[0].removesuffix(".py"), 0)
    ]
    assert upward == []


def test_every_public_name_loads():
    assert [getattr(anqs_dist, name).__name__ for name in anqs_dist.__all__] == anqs_dist.__all__
