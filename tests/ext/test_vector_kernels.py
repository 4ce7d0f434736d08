"""The C kernels under AddressSanitizer and UndefinedBehaviorSanitizer, compiled once for each instruction set."""

import os
import subprocess
from pathlib import Path

import pytest
from numpy._core._multiarray_umath import __cpu_features__ as cpu_has

HERE = Path(__file__).parent
# Each instruction set that the build has code for, and a feature that shows that this processor can run it.
X86_LEVELS = {"-march=x86-64": "SSE2", "-march=x86-64-v3": "AVX2", "-march=x86-64-v4": "AVX512_SKX"}
TARGETS = [flag for flag, feature in X86_LEVELS.items() if cpu_has[feature]] or ["-mcpu=native"]
# The kernels of eight lanes are plain vector code, so a processor without AVX-512 can run them too, only slowly.
EIGHT_LANES = "-DZS_AVX512= -D__builtin_cpu_supports(feature)=1"
if not cpu_has["AVX512_SKX"]:
    TARGETS.append(EIGHT_LANES)
# `make sanitize` takes the time to optimise as the real build does, and to try more shapes.
OPTIMISE, ROUNDS = ("-O3", 20_000) if os.environ.get("ZOOMSVD_CHECKED") == "1" else ("-O0", 700)


@pytest.mark.parametrize("target", TARGETS)
def test_kernels_stay_within_their_arrays_and_agree_with_plain_loops(target, tmp_path):
    flags = f"{target} {OPTIMISE} -g1 -fopenmp-simd -fno-math-errno -DZS_ONE_TARGET -DZOOMSVD_CHECKED=1"
    sanitizers = "-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
    headers, program = HERE.parents[1] / "_ext/kernels/c", tmp_path / "kernels"
    command = ["cc", *flags.split(), *sanitizers.split(), "-I", headers, HERE / "vector_kernels.c", "-lm"]
    subprocess.run([*command, "-o", program], check=True)
    done = subprocess.run([program, str(ROUNDS)], env={"ASAN_OPTIONS": "detect_leaks=0"}, capture_output=True)
    assert (done.returncode, done.stderr.decode()) == (0, "")
