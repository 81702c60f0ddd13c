import ast
import graphlib
import re
from pathlib import Path

import anqs_dist

ROOT = Path(anqs_dist.__file__).parent
LAYERS = [
    *("formats", "chemistry", "orbitals", "hamiltonian", "kernels", "ansatz", "optimize", "parallel"),
    *("cluster", "storage", "inputs", "properties", "methods", "solver", "pyscf_plugin", "studies", "doctor"),
    *("cli", "__init__", "__main__"),
]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text() for path in ROOT.rglob("*.py")
}


def list_imports(source):
    """Return the package's modules that a file imports anywhere, inside functions and for types too."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return {
        name.removeprefix("anqs_dist.") for name in names if name.startswith("anqs_dist.")
    } & SOURCES.keys()


IMPORTS = {module: list_imports(source) for module, source in SOURCES.items()}


def test_imports_go_one_way():
    def rank(module):
        package = module.partition(".")[0]
        return LAYERS.index(package) if package in LAYERS or "." in module else -1

    assert [
        (module, other) for module in IMPORTS for other in IMPORTS[module] if rank(other) > rank(module)
    ] == []


def test_no_files_import_each_other_in_a_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == SOURCES.keys()


def test_no_file_asks_which_array_module_it_has():
    assert [module for module, source in SOURCES.items() if re.search(r"xp (is|==|!=) ", source)] == []


def test_every_public_name_loads():
    assert [getattr(anqs_dist, name).__name__ for name in anqs_dist.__all__] == anqs_dist.__all__


def test_the_settings_and_the_result_describe_every_field():
    for kind, names in (
        (anqs_dist.Settings, anqs_dist.Settings.model_fields),
        (anqs_dist.Result, anqs_dist.Result.__dataclass_fields__),
    ):
        assert set(re.findall(r"^\s+(\w+): ", kind.__doc__, re.MULTILINE)) == set(names)
