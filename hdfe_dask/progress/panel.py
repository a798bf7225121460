"""The dashboard in a notebook: a widget while the work runs, and then plain HTML, which a saved notebook keeps."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any

import anywidget
import traitlets
from IPython.display import display

from hdfe_dask.progress.board import Board
from hdfe_dask.progress.dashboard import dashboard_html, tables

_REFRESH_SECONDS = 0.25
_WORTH_SECONDS = 1.0


class _Widget(anywidget.AnyWidget):  # type: ignore[misc]
    _esm = """
    export default { render({ model, el }) {
        const draw = () => { el.innerHTML = model.get("html"); };
        model.on("change:html", draw);
        draw();
    } };
    """
    html = traitlets.Unicode().tag(sync=True)


class Panel(Board):
    def __init__(self, title: str, gauges: Callable[[], dict[str, Any]]) -> None:
        super().__init__()
        self._title, self._gauges, self._readings = title, gauges, dict[str, Any]()
        self._ended, self._drawing = threading.Event(), threading.Lock()
        self._due = time.monotonic() + _WORTH_SECONDS
        self._widget = _Widget(html="")
        view = {"version_major": 2, "version_minor": 0, "model_id": self._widget.model_id}
        bundle = {"application/vnd.jupyter.widget-view+json": view, "text/html": self._widget.html, "text/plain": title}
        self._handle = display(bundle, raw=True, display_id=True)

    def follow(self, look: Callable[[], tuple[dict[str, Any], bool, Any]] | None = None) -> None:
        """Redraw from a thread: the panel's own events, or what ``look`` says of the progress and the outcome."""

        def redraw() -> bool:
            state, is_done, outcome = (self.state(), False, None) if look is None else look()
            if is_done:
                self.end(outcome, state)
            with self._drawing:
                if not self._ended.is_set() and (look is not None or time.monotonic() > self._due):
                    self._widget.html = self._html(state, False, None)
            return not self._ended.wait(0)

        def keep_on() -> None:
            while not self._ended.wait(_REFRESH_SECONDS) and redraw():
                pass

        if redraw():
            threading.Thread(target=keep_on, name="hdfe-dashboard", daemon=True).start()

    def end(self, outcome: Any, state: dict[str, Any] | None = None) -> None:
        """A short call leaves no panel behind, nor does one with nothing to show, such as a prediction."""
        with self._drawing:
            if self._ended.is_set():
                return
            self._ended.set()
            has_news = isinstance(outcome, BaseException) or any(tables(outcome))
            is_kept = state is not None or (has_news and time.monotonic() > self._due)
            self._widget.html = html = self._html(state or self.state(), True, outcome) if is_kept else ""
            self._handle.update({"text/html": html, "text/plain": self._title * is_kept}, raw=True)

    def _html(self, state: dict[str, Any], is_done: bool, outcome: Any) -> str:
        with contextlib.suppress(Exception):  # a cluster that is out of reach keeps its last readings
            self._readings = self._gauges()
        # A saved notebook would keep the link after its cluster has gone.
        return dashboard_html(
            self._title, state, self._readings | ({"link": None} if is_done else {}), is_done, outcome
        )
