"""Imported once by the server that workers are forked from, which spares each of them some seconds."""

import gc

import distributed  # noqa: F401

import hdfe_dask as hd
from hdfe_dask.cpu.precompile import precompile

PUBLIC = [getattr(hd, name) for name in hd.__all__]
precompile(only_usual=True)
gc.freeze()
