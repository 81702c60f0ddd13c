"""Read a YAML cluster file."""

import os
from pathlib import Path
from typing import Any

import yaml

from anqs_dist.cluster.launch.config import Config, Existing, JobQueue, LocalCpu, LocalCuda
from anqs_dist.cluster.launch.paths import anchor_path, expand_path, quote_path
from anqs_dist.errors import InputError
from anqs_dist.formats.text import read_text
from anqs_dist.validation import validate

_KINDS: dict[str, type[Config]] = {
    "local": LocalCpu,
    "local-cuda": LocalCuda,
    "slurm": JobQueue,
    "pbs": JobQueue,
    "existing": Existing,
}
_PATHS = ("local_directory", "log_directory", "scheduler_file")
_PLAIN_TAGS = {"map", "seq", "str", "int", "float", "bool", "null", "timestamp"}
_MAX_CHARACTERS = 100_000


def read_cluster_file(path: str | Path) -> Config:
    """Return a file's validated settings, with its relative paths taken from its own directory."""
    path = Path(os.path.expanduser(path))  # noqa: PTH111
    settings = _parse_yaml(read_text(path), path)
    if not isinstance(settings, dict) or "kind" not in settings:
        raise InputError(
            f"{path} is not a cluster file: it needs a line 'kind: ' with one of {', '.join(_KINDS)}"
        )
    kind = str(settings["kind"]).lower()
    if kind not in _KINDS:
        raise InputError(f"{path}: kind must be one of {', '.join(_KINDS)}, not {settings['kind']!r}")
    config: Config = validate(_KINDS[kind], {**settings, "kind": kind}, source=path)
    try:
        return _resolve_paths(config, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _resolve_paths(config: Config, directory: Path) -> Config:
    """Expand the paths that this machine uses. Those that only a job's node uses are expanded there."""
    update: dict[str, Any] = {}
    for name, value in config:
        if name == "local_directory" and value and isinstance(config, JobQueue):
            update[name] = anchor_path(value, name, directory)
        elif name == "python" and value:
            quote_path(value, name)  # A malformed one is refused now, before any job is submitted.
        elif name in _PATHS and value:
            update[name] = expand_path(value, name, directory)
        elif name == "tls" and value:
            files = {role: expand_path(file, f"tls.{role}", directory) for role, file in value}
            update[name] = value.model_copy(update=files)
    return config.model_copy(update=update)


def _parse_yaml(text: str, path: Path) -> Any:
    if len(text) > _MAX_CHARACTERS:
        raise InputError(f"{path} is too long to be a cluster file")
    try:
        node = yaml.compose(text.expandtabs(2), yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: not valid YAML ({error.problem})") from None
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} is not valid YAML ({' '.join(str(error).split())})") from None
    return None if node is None else _convert(node, path, depth=0)


def _convert(node: yaml.Node, path: Path, *, depth: int) -> Any:
    """Turn a node into dicts, lists and text, and leave it to each setting to read its text.

    PyYAML's own loaders let a repeated key win silently, and read 12:00:00 as 43200 and 0123 as 83.
    """
    place = f"{path}, line {node.start_mark.line + 1}"
    tag = node.tag.removeprefix("tag:yaml.org,2002:")
    if tag not in _PLAIN_TAGS:
        raise InputError(f"{place}: the YAML tag {tag!r} is not allowed; put the value in quotes")
    if isinstance(node, yaml.ScalarNode):
        return None if tag == "null" else node.value.strip()
    if depth > 1:
        raise InputError(f"{place}: a plain value is needed here; put it in quotes if it holds ': '")
    if isinstance(node, yaml.SequenceNode):
        return [_convert(item, path, depth=depth + 1) for item in node.value]
    mapping = {}
    for key_node, value_node in node.value:
        key = str(_convert(key_node, path, depth=2))
        if key in mapping:
            raise InputError(f"{path}, line {key_node.start_mark.line + 1}: {key!r} is given twice")
        mapping[key] = _convert(value_node, path, depth=depth + 1)
    return {key: value for key, value in mapping.items() if value is not None}
