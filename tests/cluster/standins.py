"""Stand-ins for a batch system's commands, and certificates, for clusters on loopback."""

import datetime
import os
import sys
import time
from pathlib import Path

import psutil
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

ROOT = Path(__file__).parents[2]
# A job is the submitted script, run in a session of its own, whose id is the job's.
_SUBMIT = """cp "$1" "$JOBS/$$.sh"
setsid bash -c 'exec bash "$1" >"$JOBS/$$.log" 2>&1' job "$JOBS/$$.sh" >/dev/null 2>&1 </dev/null &
echo $!"""
_CANCEL = 'echo "$1" >>"$JOBS/cancelled"; kill -KILL -- "-$1"'
_STATE = 'id=${2#*=}; grep -qsv ") Z " "/proc/$id/stat" && echo "$id RUNNING" || echo "$id FAILED"'
BATCH_COMMANDS = {
    **{"sbatch": _SUBMIT, "scancel": _CANCEL, "squeue": _STATE, "scontrol": 'echo "StdOut=$JOBS/$3.log"'},
    **{"qsub": _SUBMIT, "qdel": _CANCEL, "qstat": "exit 1"},
}


def install_commands(directory, commands):
    """Write shell commands into a directory, and return the variables under which they are found."""
    directory.mkdir(exist_ok=True)
    for name, body in commands.items():
        (directory / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (directory / name).chmod(0o755)
    path = os.pathsep.join([str(directory), str(Path(sys.executable).parent), os.environ["PATH"]])
    modules = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT)]))
    return {"PATH": path, "JOBS": str(directory), "PYTHONPATH": modules}


def use_commands(monkeypatch, directory, commands):
    for name, value in install_commands(directory, commands).items():
        monkeypatch.setenv(name, value)


def write_certificate(directory):
    """Write a self-signed cert.pem and its key.pem, and return them as a cluster file's tls section."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "anqs")])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), now - day, now + day
    )
    pem = serialization.Encoding.PEM
    directory.mkdir(exist_ok=True)
    (directory / "cert.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    (directory / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    cert = str(directory / "cert.pem")
    return {"ca_file": cert, "cert": cert, "key": str(directory / "key.pem")}


def list_listening_hosts(*pids):
    """Return the addresses on which these processes listen."""
    sockets = [socket for pid in pids for socket in psutil.Process(pid).net_connections()]
    return {socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN}


def wait_until(condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > end:
            raise TimeoutError("the condition never held")
        time.sleep(0.02)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
