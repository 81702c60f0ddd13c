"""A worker object that misbehaves on request."""

import errno
import itertools
import os
import signal
import socket
import sys
import threading
import time
import traceback
import weakref

import numpy as np

from anqs_dist.errors import InputError

alive = weakref.WeakSet()
taken = []


class Probe:
    def __init__(self, table=None, refuse_pid=None):
        if refuse_pid == os.getpid():
            raise InputError("this worker has no such device")
        self.table = table
        self.thread = threading.get_ident()
        alive.add(self)

    def echo(self, *arguments):
        return arguments

    def get_pid(self):
        return os.getpid()

    def inspect(self, *arrays):
        usable = all(array.flags.aligned and array.flags.writeable for array in arrays)
        return usable and self.thread == threading.get_ident()

    def sum_table(self):
        return [float(np.dot(part.ravel(), np.arange(part.size))) for part in self.table]

    def act(self, what=None, seconds=0.0):
        if what == "sleep":
            time.sleep(seconds)
        elif what == "hold the GIL":
            spin_with_gil(seconds)
        elif isinstance(what, signal.Signals):
            os.kill(os.getpid(), what)
        elif what == "unpicklable":
            raise KeyError(threading.Lock())
        elif what is not None:
            raise what
        return os.getpid()


def spin_with_gil(seconds):
    """Compute without ever letting the event loop in, as a kernel compiled without nogil does."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    time.sleep(0.02)  # Threads already waiting for the GIL still use the old interval.
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        pass
    sys.setswitchinterval(interval)


def count_alive():
    return len(alive)


def arm_worker(function, *fault):
    """Have this process act out a fault at its next collective inside a function of this name."""
    from anqs_dist.cluster.runtime.channel import Channel

    def mark_progress(channel):
        if any(frame.f_code.co_name == function for frame, _ in traceback.walk_stack(None)):
            Channel.mark_progress = sound
            Probe().act(*fault)
        sound(channel)

    sound, Channel.mark_progress = Channel.mark_progress, mark_progress
    return os.getpid()


def refuse_peers():
    """Have this process fail to connect to its next group, as it would behind a firewall."""
    from anqs_dist.parallel.torch_transport import GlooTransport

    def refuse(*_):
        GlooTransport._make_group = sound
        raise RuntimeError("Connection refused")

    sound, GlooTransport._make_group = GlooTransport._make_group, refuse


def refuse_address():
    """Have this process fail to open its next rendezvous, as it would behind NAT."""

    def refuse(*_, **__):
        socket.create_server = sound
        raise OSError(errno.EADDRNOTAVAIL, "Cannot assign requested address")

    sound, socket.create_server = socket.create_server, refuse


def stick_in_collective(seconds):
    """Have this process stay in its next gather, deaf to an abort, as a hung NCCL call would be."""
    from anqs_dist.parallel.torch_transport import GlooTransport

    def stick(*arguments):
        GlooTransport._gather = sound
        time.sleep(seconds)
        sound(*arguments)

    sound, GlooTransport._gather = GlooTransport._gather, stick


def fail_regularly(period):
    """Have this process run out of memory in one iteration out of so many; with 0, in none."""
    from anqs_dist.parallel.descent import Descent

    def reduce(*arguments):
        if period and next(count) % period == 0:
            raise MemoryError
        return sound(*arguments)

    count, sound = itertools.count(1), getattr(Descent.reduce, "sound", Descent.reduce)
    reduce.sound, Descent.reduce = sound, reduce


def pretend_gpus(names, problem=None):
    """Have this process see GPUs of these names, and note the number of each one that it takes."""
    from anqs_dist.cluster import gpus, hardware

    gpus.find_gpu_problem = lambda: problem or (None if names else gpus.NO_GPU)
    gpus.use_gpu = lambda number: taken.append(number)
    hardware.list_gpus = lambda: list(names)


def get_gpu(_):
    return taken[-1]


def count_threads(worker):
    return worker.team.size


def add_ranks(worker, length):
    return float(worker.group.add(np.full(length, float(worker.group.rank))).sum())


def add_for_ever(worker):
    while True:
        worker.group.add(1)
