"""Opens the pickles of format version 1, which name classes and functions by the modules that they were in."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "estimators.best_subset": "estimators.selection.best_subset",
    "estimators.clogit": "estimators.conditional.clogit",
    "estimators.clogit_fit": "estimators.conditional.fit",
    "estimators.demean": "estimators.linear.demean",
    "estimators.feglm": "estimators.glm.feglm",
    "estimators.feols": "estimators.linear.feols",
    "estimators.glm_fit": "estimators.glm.fit",
    "estimators.glm_start": "estimators.glm.start",
    "estimators.index_fit": "estimators.glm.index_fit",
    "estimators.linear_fit": "estimators.linear.fit",
    "estimators.monte_carlo": "estimators.resampling.monte_carlo",
    "estimators.recipe": "fitting.recipe",
    "estimators.saving": "estimators.loading",
    "estimators.subsample": "estimators.resampling.subsample",
    "likelihood.conditional": "estimators.conditional.likelihood",
    "resampling.design": "estimators.resampling.design",
    "resampling.folds": "estimators.selection.folds",
    "resampling.leaps": "estimators.selection.leaps",
    "resampling.statistics": "estimators.resampling.statistics",
}
_PACKAGE = "hdfe_dask."


class _Forwarder:
    """Python's last resort when it looks for a module. It answers only for the names above."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        is_moved = name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in _MOVED
        return ModuleSpec(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        sys.modules[name] = importlib.import_module(_PACKAGE + _MOVED[name.removeprefix(_PACKAGE)])


def install() -> None:
    sys.meta_path.append(_Forwarder())
