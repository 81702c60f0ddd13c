import re
import shutil
import subprocess
from importlib.resources import files

import pytest

from anqs_dist.kernels.cuda.launch import OPTIONS, read_source
from tests.simulated_gpu.kernels import list_kernels

SOURCES = sorted(
    file.name[:-3] for file in files("anqs_dist.kernels.cuda").iterdir() if file.name.endswith(".cu")
)


@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.parametrize(
    ("architecture", "words", "dtype"),
    [("sm_80", 1, "float32"), ("sm_80", 8, "float64"), ("sm_90", 2, "float32")],
)
def test_nvrtc_compiles_every_kernel(name, architecture, words, dtype):
    # compile_using_nvrtc would ask the driver for a device; the layer below it needs none.
    nvrtc = pytest.importorskip("cupy.cuda").nvrtc
    source = read_source(name, words, dtype)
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


@pytest.mark.skipif(shutil.which("nvcc") is None, reason="needs nvcc")
def test_no_kernel_spills_registers(tmp_path):
    parts = [read_source(name, 4, "float64") for name in SOURCES]
    headers = parts[0].removesuffix(files("anqs_dist.kernels.cuda").joinpath(f"{SOURCES[0]}.cu").read_text())
    # One run of nvcc takes all files, each in a namespace of its own.
    bodies = (
        f"namespace file_{k} {{{part[len(headers) :]}\n}}\n#undef EACH\n" for k, part in enumerate(parts)
    )
    (tmp_path / "all.cu").write_text(source := "\n".join([headers, *bodies]))
    command = ["nvcc", *OPTIONS, "-arch=sm_80", "-cubin", "-Xptxas", "-v", "all.cu"]
    built = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    spills = dict(
        re.findall(r"properties for (\w+)\s+\d+ bytes stack frame, (\d+) bytes spill", built.stderr)
    )
    assert spills.keys() >= set(list_kernels(source))
    assert {name for name, size in spills.items() if int(size)} == set()
