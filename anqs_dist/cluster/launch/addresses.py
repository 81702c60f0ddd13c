"""Addresses, interfaces and certificates, checked before Dask meets them with a timeout or a traceback."""

import json
import re
import ssl
from pathlib import Path
from typing import Any

import psutil
from distributed import Client, Security

from anqs_dist.cluster.hardware import is_installed
from anqs_dist.cluster.launch.config import CONNECTIONS, LOOPBACK, Existing, StartedCluster, Tls
from anqs_dist.errors import InputError
from anqs_dist.formats.text import read_text

_ADDRESS = re.compile(r"(?:(tcp|tls|ucx)://)?([\w.-]+|\[[0-9a-fA-F:.]+\]):([0-9]{1,5})/?")


def join_scheduler(config: Existing) -> Client:
    """Return a client on a running scheduler."""
    address = config.address or _read_scheduler_file(Path(config.scheduler_file or ""))
    match = _ADDRESS.fullmatch(address)
    if match is None or not 0 < int(match[3]) < 2**16:
        raise InputError(f"{address!r} is neither a scheduler file nor an address like tcp://HOST:PORT")
    protocol = match[1] or ("tls" if config.tls else "tcp")
    address = f"{protocol}://{match[2]}:{match[3]}"
    security = make_security(config.tls) if config.tls else Security()
    if protocol != "tls" and security.require_encryption:
        raise InputError(f"{address} is not encrypted, but TLS is set up; use a tls:// address")
    if protocol == "tls" and not security.get_tls_config_for_role("client")["ca_file"]:
        raise InputError(
            f"{address} needs certificates; give them under 'tls' in a cluster file of kind existing"
        )
    _require_protocol(protocol)
    try:
        return Client(
            address, security=security, timeout=config.connect_timeout, connection_limit=CONNECTIONS
        )
    except OSError as error:
        raise InputError(
            f"cannot connect to the scheduler at {address} ({error.__cause__ or error}); "
            f"check that it is running{' and accepts these certificates' if protocol == 'tls' else ''}"
        ) from error


def make_security(tls: Tls) -> Security:
    """Return Dask's settings for mutual TLS with the same certificate in every role."""
    for name, path in tls:
        if not Path(path).is_file():
            raise InputError(f"tls.{name}: {path}: no such file")
    try:
        context = ssl.create_default_context(cafile=tls.ca_file)
        context.load_cert_chain(tls.cert, tls.key, password="")
    except OSError as error:
        raise InputError(
            f"the tls files cannot be used ({error}); give PEM files and a matching, unencrypted key"
        ) from error
    pairs = {
        f"tls_{role}_{part}": getattr(tls, part)
        for role in ("client", "scheduler", "worker")
        for part in ("cert", "key")
    }
    return Security(require_encryption=True, tls_ca_file=tls.ca_file, **pairs)


def make_scheduler_options(config: StartedCluster, *, host: str | None = None) -> dict[str, Any]:
    """Return where a new scheduler listens: on loopback, unless the user names an interface or a host."""
    _require_protocol(config.protocol)
    interfaces = psutil.net_if_addrs()
    if config.interface and config.interface not in interfaces:
        raise InputError(f"this machine has no interface {config.interface!r}, only {', '.join(interfaces)}")
    if config.dashboard and not is_installed("bokeh"):
        raise InputError("Dask's dashboard needs bokeh: install it, or leave out 'dashboard'")
    return {
        "host": None if config.interface else host or LOOPBACK,
        "interface": config.interface,
        "dashboard": config.dashboard is not None,
        # Dask serves HTTP even without a dashboard, and by default on every interface.
        "dashboard_address": config.dashboard or f"{LOOPBACK}:0",
    }


def _read_scheduler_file(path: Path) -> str:
    text = read_text(path)
    try:
        return str(json.loads(text)["address"])
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} was not written by 'dask scheduler'; a YAML cluster file goes with --cluster"
        ) from None


def _require_protocol(protocol: str) -> None:
    if protocol == "ucx" and not is_installed("distributed_ucxx"):
        raise InputError("UCX needs distributed-ucxx-cu12 or distributed-ucxx-cu13: install one, or use TCP")
