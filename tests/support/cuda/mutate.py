"""Takes out each barrier of the kernels in turn, and prints those whose loss the comparison with the CPU notices.

A kernel without its barrier may write anywhere, so each attempt has a process of its own.
"""

import json
import os

from hdfe_dask.gpu import CUDA, launch, selftest
from tests.support import cuda

BARRIERS = [
    [file, number]
    for file in launch.FILES
    for number, line in enumerate(launch.source(file).splitlines(), 1)
    if line.strip() in ("__syncthreads();", "__syncwarp();")
]
CASES = [selftest.Case([3, 9] * 70, 5), selftest.Case([70, 33, 90], 5), selftest.Case([40, 30], 33)]


def is_noticed(file, line):
    if child := os.fork():
        return os.waitpid(child, 0)[1] != 0
    agrees = False
    try:
        cuda.DEVICE.skipped = (launch.source(file), line)
        for cuda.DEVICE.descending in (False, True):
            assert not any(selftest.disagreements(CUDA, [case]) for case in CASES)
        agrees = True
    finally:
        os._exit(not agrees)


if __name__ == "__main__":
    cuda.install()
    selftest.disagreements(CUDA, CASES[:1])
    print(json.dumps([barrier for barrier in [["rows", 0], *BARRIERS] if is_noticed(*barrier)]))
