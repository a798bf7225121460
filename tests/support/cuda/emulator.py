"""Compiles CUDA source with g++ against emulator.h, and launches its kernels with their argument types checked."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
import threading
from pathlib import Path

import numpy as np

HEADER = Path(__file__).with_name("emulator.h")
BUILDS = Path(__file__).parents[3] / ".pytest_cache" / "emulated"
POINTERS = {"double": "f8", "float": "f4", "i64": "i8", "u64": "u8", "int": "i4", "bool": "?", "unsigned char": "u1"}

_lock = threading.Lock()


class Program:
    def __init__(self, code):
        text = f'#include "{HEADER}"\n#line 1\n{code}\n'
        expanded = subprocess.run(
            ["g++", "-E", "-P", "-xc++", "-"], input=text, text=True, capture_output=True, check=True
        )
        found = re.findall(r'extern "C"\s+void (\w+)\(([^)]*)\)\s*{', expanded.stdout)
        self.code = code
        self.kernels = {name: [re.sub(r"\w+\s*$", "", p).strip() for p in listed.split(",")] for name, listed in found}
        for name, kinds in self.kernels.items():
            call = f"{name}({', '.join(f'({kind})a[{at}]' for at, kind in enumerate(kinds))})"
            text += (
                f'extern "C" int run_{name}(u64* given, int blocks, int threads, int descending, int skipped) {{\n'
                "    emulator::skipped_line = skipped;\n"
                f"    return emulator::run([](u64* a) {{ {call}; }}, given, blocks, threads, descending);\n}}\n"
            )
        library = BUILDS / f"{hashlib.sha256((HEADER.read_text() + text).encode()).hexdigest()[:16]}.so"
        if not library.exists():
            BUILDS.mkdir(parents=True, exist_ok=True)
            draft = library.with_suffix(f".{os.getpid()}")
            flags = [
                "-std=c++17",
                "-O1",
                "-shared",
                "-fPIC",
                "-fno-gnu-unique",
                "-fcf-protection=none",
                "-Wl,-Bsymbolic",
            ]
            flags = flags if os.uname().machine == "x86_64" else [flag for flag in flags if "protection" not in flag]
            subprocess.run(["g++", *flags, "-xc++", "-", "-o", draft], input=text, text=True, check=True)
            draft.replace(library)
        self.library = ctypes.CDLL(str(library))

    def launch(self, name, blocks, threads, arguments, descending, skipped_line):
        assert blocks > 0 and threads in range(32, 257, 32), "CUDA would refuse this launch"
        words = np.array(
            [_word(kind, given) for kind, given in zip(self.kernels[name], arguments, strict=True)], np.uint64
        )
        with _lock:
            entry = getattr(self.library, f"run_{name}")
            diverged = entry(ctypes.c_void_p(words.ctypes.data), blocks, threads, descending, skipped_line)
        assert not diverged, f"in {name}, only some threads reached a barrier or a shuffle"


program = functools.cache(Program)


def _word(kind, given):
    if not kind.endswith("*"):
        assert (kind, type(given)) == ("i64", np.int64), f"a {type(given)} was passed as {kind}"
        return int(given) % 2**64
    if type(given) is np.uint64 and given == 0:
        return 0
    assert given.dtype == POINTERS[kind.removeprefix("const ").rstrip(" *")], f"{given.dtype} was passed as {kind}"
    assert given.flags.c_contiguous, "a raw kernel ignores strides"
    return given.ctypes.data
