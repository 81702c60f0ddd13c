"""``cupy.RawModule`` for the stand-in: the same source, built by g++ with sanitizers, in a child process."""

import atexit
import re
import subprocess
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from tests.simulated_gpu.arrays import DeviceArray

_FLAGS = ["-O1", "-g1", "-Wall", "-Werror", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


class KernelError(RuntimeError):
    """A kernel that did not build, or that a sanitizer stopped."""


def list_kernels(code):
    return re.findall(r'extern "C" __global__ void (\w+)', code)


class RawModule:
    def __init__(self, *, code, options=()):
        self._code, self._options, self._names = code, options, list_kernels(code)
        self._process = None

    def get_function(self, name):
        return partial(self._launch, self._names.index(name))

    def _start(self):
        describe = "".join(f"grid::describe({name});" for name in self._names)
        cases = "".join(
            f"case {number}: grid::play({name}); break;" for number, name in enumerate(self._names)
        )
        main = f"int main() {{ {describe} for (;;) switch (grid::read_number()) {{ {cases} }} }}"
        header = Path(__file__).with_name("thread_grid.h")
        with tempfile.TemporaryDirectory() as directory:
            program = Path(directory, "kernels")
            command = ["g++", *_FLAGS, *self._options, "-include", header, "-o", program, "-x", "c++", "-"]
            built = subprocess.run(command, input=f"{self._code}\n{main}", capture_output=True, text=True)
            if built.returncode:
                raise KernelError(built.stderr)
            pipe = subprocess.PIPE
            self._process = subprocess.Popen([program], stdin=pipe, stdout=pipe, stderr=pipe)
            self._parameters = [self._process.stdout.readline().decode().split() for _ in self._names]
        atexit.register(self._stop)

    def _stop(self):
        """End the child process, and return what it complained of."""
        process, self._process = self._process, None
        atexit.unregister(self._stop)
        return process.communicate()[1].decode()

    def _launch(self, number, grid, block, arguments):
        if self._process is None:
            self._start()
        (n_blocks,), (n_threads,) = grid, block
        if not (0 < n_blocks < 2**31 and 0 < n_threads <= 1024):
            raise ValueError(f"invalid launch configuration {grid}, {block}")
        name, parameters = self._names[number], self._parameters[number]
        if len(arguments) != len(parameters):
            raise TypeError(f"{name} takes {len(parameters)} arguments, not {len(arguments)}")
        buffers = [_check_argument(name, *pair) for pair in zip(arguments, parameters, strict=True)]

        with suppress(BrokenPipeError):
            self._process.stdin.write(np.array([number, n_blocks, n_threads]).tobytes())
            for buffer in buffers:
                self._process.stdin.write(np.int64(len(buffer)).tobytes())
                self._process.stdin.write(buffer)
            self._process.stdin.flush()
        for buffer, parameter in zip(buffers, parameters, strict=True):
            if parameter.startswith("out"):
                self._process.stdout.readinto(buffer)
        if self._process.stdout.read(1) != b".":
            raise KernelError(f"{name}: {self._stop()}")


def _check_argument(name, argument, parameter):
    """Return an argument's bytes, if they are what the kernel will take them for."""
    role, dtype = parameter.split(":")
    if not isinstance(argument, np.generic if role == "value" else DeviceArray) or argument.dtype != dtype:
        raise TypeError(f"{name} got {type(argument)} {getattr(argument, 'dtype', '')} for {parameter}")
    memory = np.asarray(argument) if role == "value" else argument.memory
    if not memory.flags.c_contiguous:
        raise TypeError(f"{name} got an array with strides, which a kernel ignores")
    return memory.reshape(-1).view(np.uint8)
