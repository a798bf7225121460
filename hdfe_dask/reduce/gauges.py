"""Each worker's memory, for the dashboard."""

from __future__ import annotations

from http.client import HTTPException
from typing import Any
from urllib.request import ProxyHandler, build_opener
from weakref import WeakKeyDictionary

import dask

from hdfe_dask.reduce import memory

_WAIT_SECONDS = 3
_LINKS: WeakKeyDictionary[Any, str | None] = WeakKeyDictionary()


def cluster_gauges(client: Any) -> dict[str, Any]:
    """``workers`` and the ``link`` to Dask's own dashboard."""
    workers = [
        {
            "name": str(worker["name"]),
            "memory": worker["metrics"].get("memory", 0),
            "limit": worker["memory_limit"],
            "spilled": worker["metrics"].get("spilled_bytes", {}).get("disk", 0),
            "gpu_memory": worker["metrics"].get("gpu", {}).get("memory-used"),
            "gpu_limit": worker.get("gpu", {}).get("memory-total"),
        }
        for worker in client.scheduler_info(n_workers=-1)["workers"].values()
    ]
    if client not in _LINKS:
        _LINKS[client] = _working_link(client)
    return {"workers": sorted(workers, key=lambda worker: worker["name"]), "link": _LINKS[client]}


def _working_link(client: Any, tries: int = 3) -> str | None:
    """None if the scheduler serves no dashboard, lacks Bokeh for it, or serves it where this machine cannot reach.

    A link that the user has configured, through a proxy or a tunnel, is for the browser, and is taken on trust.
    """
    try:
        link = str(client.dashboard_link)
        if dask.config.get("distributed.dashboard.link") != "{scheme}://{host}:{port}/status":
            return link
        with build_opener(ProxyHandler({})).open(link, timeout=_WAIT_SECONDS) as page:
            return link if b"bokeh.min.js" in page.read(1 << 16) else None
    except TimeoutError:  # it took the connection, and a busy scheduler is slow to make its first page
        return _working_link(client, tries - 1) if tries > 1 else None
    except (KeyError, OSError, HTTPException):
        return None


def own_gauges(limit: int | None, spilled: int | None) -> dict[str, Any]:
    used = memory.resident()
    return {
        "workers": [
            {"name": "this process", "memory": used, "limit": limit or used + memory.free(), "spilled": spilled or 0}
        ]
    }
