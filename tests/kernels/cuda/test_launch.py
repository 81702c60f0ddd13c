from importlib.resources import files

import pytest

from anqs_dist.kernels.cuda.launch import OPTIONS, read_source
from tests.simulated_gpu.kernels import list_kernels

SOURCES = sorted(
    file.name[:-3] for file in files("anqs_dist.kernels.cuda").iterdir() if file.name.endswith(".cu")
)


@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.parametrize(("architecture", "words"), [("sm_80", 1), ("sm_80", 8), ("sm_90", 2)])
def test_nvrtc_compiles_every_kernel(name, architecture, words):
    # compile_using_nvrtc would ask the driver for a device; the layer below it needs none.
    nvrtc = pytest.importorskip("cupy.cuda.nvrtc")
    source = read_source(name, words)
    program = nvrtc.createProgram(source, f"{name}.cu", [], [])
    options = [*OPTIONS, "-ftz=true", "--device-as-default-execution-space", f"-arch={architecture}"]
    try:
        nvrtc.compileProgram(program, options)
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    assert "warning" not in nvrtc.getProgramLog(program)
    binary = nvrtc.getCUBIN(program)
    nvrtc.destroyProgram(program)
    assert list_kernels(source)
    assert all(kernel.encode() in binary for kernel in list_kernels(source))
