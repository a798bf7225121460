"""A pretended GPU: the real .cu text run by an emulator, behind strict stand-ins for CuPy, cuDF and RMM."""

import functools
import sys
from types import ModuleType, SimpleNamespace

from hdfe_dask.gpu import probe
from tests.support.cuda import fake_cudf, fake_cupy
from tests.support.cuda.device import DEVICE

_hidden = {}


@functools.cache
def _modules():
    found = fake_cupy.contents() | {"cudf": {"DataFrame": fake_cudf.DataFrame, "read_parquet": fake_cudf.read_parquet}}
    modules = {name: ModuleType(name) for name in found}
    for name, entries in found.items():
        for path, value in entries.items():
            *parents, last = path.split(".")
            holder = functools.reduce(
                lambda at, part: vars(at).setdefault(part, SimpleNamespace()), parents, modules[name]
            )
            setattr(holder, last, value)
    return modules


def install():
    _hidden.update({name: sys.modules.get(name) for name in _modules()})
    sys.modules.update(_modules())
    DEVICE.reset()
    probe._probe.cache_clear()


def uninstall():
    for name, module in _hidden.items():
        sys.modules.pop(name)
        sys.modules.update({name: module} if module else {})
    _hidden.clear()
    probe._probe.cache_clear()
