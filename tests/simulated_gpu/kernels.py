"""``cupy.RawModule`` for the stand-in: the same source, built by g++ with sanitizers, in a child process."""

import atexit
import hashlib
import os
import platform
import re
import shutil
import subprocess
import threading
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

import numpy as np

from tests.simulated_gpu.arrays import DeviceArray
from tests.simulated_gpu.counts import count_call

_FLAGS = ["-O1", "-g1", "-Wall", "-Werror", "-pthread", "-fno-sanitize-recover=all"]
# GCC's ThreadSanitizer cannot start under the wide address randomisation of recent kernels.
_FIX_ADDRESSES = ("setarch", platform.machine(), "--addr-no-randomize")


class KernelError(RuntimeError):
    """A kernel that did not build, or that a sanitizer stopped."""


def list_kernels(code):
    return re.findall(r'extern "C" __global__ void (\w+)', code)


@cache
def _build(command, source):
    """Return a program's path. Test processes and Dask workers share what any of them has built."""
    header = Path(__file__).with_name("thread_grid.h")
    digest = hashlib.sha256(repr((command, source, header.read_text())).encode()).hexdigest()[:24]
    program = header.parent / "__pycache__" / f"kernels-{digest}"
    if not program.exists():
        program.parent.mkdir(exist_ok=True)
        draft = program.with_suffix(f".{os.getpid()}.{threading.get_ident()}")
        command = [*command, "-include", header, "-o", draft, "-x", "c++", "-"]
        built = subprocess.run(command, input=source, capture_output=True, text=True)
        if built.returncode:
            raise KernelError(built.stderr)
        draft.replace(program)
    return program


class RawModule:
    sanitizer = "address,undefined"  # Or "thread", which cannot share a program with these.

    def __init__(self, *, code, options=()):
        self._code, self._options, self._names = code, options, list_kernels(code)
        self._programs = {}

    def get_function(self, name):
        return partial(self._launch, name)

    def _launch(self, name, grid, block, arguments):
        (n_blocks,), (n_threads,) = grid, block
        if not (0 < n_blocks < 2**31 and 0 < n_threads <= 1024):
            raise ValueError(f"invalid launch configuration {grid}, {block}")
        count_call(name)
        program = self._programs.get(self.sanitizer)
        if program is None or program.has_stopped:
            options = (*self._options, f"-fsanitize={self.sanitizer}")
            program = self._programs[self.sanitizer] = _Program(self._code, options)
        program.play(name, n_blocks, n_threads, arguments)


class _Program:
    """The child process that plays one source's launches."""

    def __init__(self, code, options):
        self._names, self.has_stopped = list_kernels(code), False
        has_barriers = int("__syncthreads" in code)
        describe = "".join(f"grid::describe({name});" for name in self._names)
        cases = "".join(
            f"case {number}: grid::play({name}, {has_barriers}); break;"
            for number, name in enumerate(self._names)
        )
        main = f"int main() {{ {describe} for (;;) switch (grid::read_number()) {{ {cases} }} }}"
        command = [_build(("g++", *_FLAGS, *options), f"{code}\n{main}")]
        if "-fsanitize=thread" in options and _can_fix_addresses():
            command = [*_FIX_ADDRESSES, *command]
        pipe, environment = subprocess.PIPE, os.environ | {"TSAN_OPTIONS": "halt_on_error=1"}
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, env=environment)
        self._parameters = [self._process.stdout.readline().decode().split() for _ in self._names]
        atexit.register(self._stop)

    def _stop(self):
        """End the child process, and return what it complained of."""
        self.has_stopped = True
        atexit.unregister(self._stop)
        return self._process.communicate()[1].decode()

    def play(self, name, n_blocks, n_threads, arguments):
        number, process = self._names.index(name), self._process
        parameters = self._parameters[number]
        if process.poll() is not None:
            raise KernelError(f"{name}: {self._stop()}")
        if len(arguments) != len(parameters):
            raise TypeError(f"{name} takes {len(parameters)} arguments, not {len(arguments)}")
        buffers = [_check_argument(name, *pair) for pair in zip(arguments, parameters, strict=True)]

        with suppress(BrokenPipeError):
            process.stdin.write(np.array([number, n_blocks, n_threads]).tobytes())
            for buffer in buffers:
                process.stdin.write(np.int64(len(buffer)).tobytes())
                process.stdin.write(buffer)
            process.stdin.flush()
        for buffer, parameter in zip(buffers, parameters, strict=True):
            if parameter.startswith("out"):
                process.stdout.readinto(buffer)
        if process.stdout.read(1) != b".":
            raise KernelError(f"{name}: {self._stop()}")


@cache
def _can_fix_addresses():
    return (
        shutil.which("setarch")
        and not subprocess.run([*_FIX_ADDRESSES, "true"], capture_output=True).returncode
    )


def _check_argument(name, argument, parameter):
    """Return an argument's bytes, if they are what the kernel will take them for."""
    role, dtype = parameter.split(":")
    if not isinstance(argument, np.generic if role == "value" else DeviceArray) or argument.dtype != dtype:
        raise TypeError(f"{name} got {type(argument)} {getattr(argument, 'dtype', '')} for {parameter}")
    memory = np.asarray(argument) if role == "value" else argument.memory
    if not memory.flags.c_contiguous:
        raise TypeError(f"{name} got an array with strides, which a kernel ignores")
    return memory.reshape(-1).view(np.uint8)
