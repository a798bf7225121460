"""The dashboard: its HTML, in a saved notebook, and in a real browser."""

import os
import secrets
import shutil
import socket
import subprocess
import threading
from dataclasses import asdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock

import pytest

from hdfe_dask import ProgressEvent
from hdfe_dask.progress.dashboard import dashboard_html
from hdfe_dask.reduce.gauges import cluster_gauges
from tests.support.processes import BIN, ENVIRONMENT, ROOT, free_port, until

CELL = """\
import time, hdfe_dask as hd
from hdfe_dask.progress.board import Board
from tests.support.likelihoods import outcomes
from tests.support.data import shard_rows
frame = outcomes("poisson", rows=200_000, workers=20_000, firms=300).rename(columns={"x2": "<img src=x>"})
real = Board.__call__
Board.__call__ = lambda *given: (time.sleep(0.4 if given[1].iteration else 0.01), real(*given))
with shard_rows(25_000):
    fit = hd.fepois("y ~ x1 + `<img src=x>` | worker + firm", frame, {"CRV1": "firm"})"""


def test_what_it_shows_and_that_names_stay_text():
    state = {"stages": [asdict(ProgressEvent("read", 0.25, 10.0, rows=10**8))], "errors": [(1, 0.1), (2, 1e-5)]}
    worker = {"name": "<b>", "memory": 2e9, "limit": 8e9, "spilled": 3e8, "gpu_memory": 4e10, "gpu_limit": 8e10}
    html = dashboard_html(
        "<i>", state, {"workers": [worker], "link": "http://127.0.0.1:1/status"}, True, ValueError("<u>")
    )
    for words in (
        "30.0 s left",
        "2.5M rows/s",
        "2.0 GB of 8.0 GB, 300 MB spilled",
        "40 GB of 80 GB",
        "<polyline",
        "/status",
    ):
        assert words in html
    assert not any(tag in html for tag in ("<b>", "<i>", "<u>"))
    assert "href" not in dashboard_html("", {}, {"link": "javascript:alert(1)"}, False, None)


def test_the_example_notebook_gives_its_stored_results(tmp_path, monkeypatch):
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    monkeypatch.setenv("PATH", ENVIRONMENT["PATH"])
    stored, notebook = (nbformat.read(ROOT / "examples" / "flights.ipynb", 4) for _ in range(2))
    count, tiny = len(stored.cells), "hd.feols('arr_delay ~ dep_delay', flights[:99])"
    more = [
        "import hdfe_dask.progress.panel as own; own._WORTH_SECONDS = 60",
        f"small = {tiny}",
        "figure = small.coefplot()",
        "small.coefplot()",
        "import matplotlib; matplotlib.use('agg'); small.coefplot()",
        "hd.feols('a ~ b', flights)",
    ]
    notebook.cells += map(nbformat.v4.new_code_cell, more)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300, allow_errors=True)

    def shown(cells, kind):
        return [own.data[kind] for cell in cells for own in cell.get("outputs", ()) if own.get("data", {}).get(kind)]

    def tables(cells):
        return [own for own in shown(cells, "text/html") if "hdfe-dashboard" not in own]

    assert tables(notebook.cells[:count]) == tables(stored.cells) != []
    assert len(shown(notebook.cells[:count], "image/png")) == len(shown(stored.cells, "image/png")) == 1
    cards = [own for own in shown(notebook.cells, "text/html") if "hdfe-dashboard" in own]
    assert cards and all("dep_delay" in own and "href" not in own for own in cards)
    assert not shown(notebook.cells, "application/vnd.jupyter.widget-view+json")[1:]
    assert not shown(notebook.cells[count:], "text/html")
    assert [len(shown([cell], "image/png")) for cell in notebook.cells[count:]] == [0, 0, 1, 1, 1, 0]
    (error,) = (own for cell in notebook.cells for own in cell.get("outputs", ()) if own.output_type == "error")
    assert error.traceback[0] == f"line 1: {more[-1]}"
    assert len(error.traceback) == 2 and "FormulaError" in error.traceback[1]


def test_a_link_is_given_only_if_the_dashboard_answers(cluster):
    pytest.importorskip("bokeh")
    assert cluster_gauges(cluster)["link"] == cluster.dashboard_link
    for link in (cluster.dashboard_link.replace("status", "health"), f"http://127.0.0.1:{free_port()}/status"):
        assert cluster_gauges(mock.Mock(dashboard_link=link, scheduler_info=cluster.scheduler_info))["link"] is None


def test_a_dashboard_that_is_slow_to_make_its_first_page_keeps_its_link(monkeypatch):
    monkeypatch.setattr("hdfe_dask.reduce.gauges._WAIT_SECONDS", 0.5)
    asked = []

    class Slow(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            if len(asked) == 1:
                self.rfile.read()  # until the client gives up
                return
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\nbokeh.min.js")

    with ThreadingHTTPServer(("127.0.0.1", 0), Slow) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        link = f"http://127.0.0.1:{server.server_port}/status"
        found = cluster_gauges(mock.Mock(dashboard_link=link, scheduler_info=lambda **_: {"workers": {}}))
        server.shutdown()
    assert found["link"] == link and len(asked) > 1


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_in_jupyterlab(tmp_path):
    """With HDFE_SCREENSHOTS naming a folder, it leaves pictures there."""
    playwright, nbformat = pytest.importorskip("playwright.sync_api"), pytest.importorskip("nbformat")
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    nbformat.write(
        nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(CELL)], metadata=kernel), tmp_path / "fit.ipynb"
    )
    port, token, pictures = free_port(), secrets.token_hex(), os.environ.get("HDFE_SCREENSHOTS")
    homes = {
        f"JUPYTER{name}_DIR": str(tmp_path / name)
        for name in ("_CONFIG", "_DATA", "_RUNTIME", "LAB_SETTINGS", "LAB_WORKSPACES")
    }
    flags = (
        f"--ip=127.0.0.1 --port={port} --IdentityProvider.token={token} --no-browser --allow-root "
        "--expose-app-in-browser"
    )
    offline = [
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
    ]
    environment = ENVIRONMENT | homes
    server = subprocess.Popen(
        [BIN / "jupyter-lab", *flags.split(), *offline], cwd=tmp_path, env=environment, stderr=subprocess.DEVNULL
    )
    try:
        until(lambda: is_listening(port))
        with playwright.sync_playwright() as driver:
            browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=["--no-sandbox"])
            page, outside = browser.new_page(viewport={"width": 1400, "height": 1250}), []
            page.set_default_timeout(120_000)
            page.route(
                lambda url: "127.0.0.1" not in url, lambda route: (outside.append(route.request.url), route.abort())
            )
            page.goto(f"http://127.0.0.1:{port}/lab/tree/fit.ipynb?token={token}")
            page.wait_for_function(
                "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status == 'idle'"
            )
            page.evaluate("void jupyterapp.commands.execute('notebook:run-all-cells')")
            panel, seen = page.locator(".hdfe-dashboard"), set()
            panel.get_by_role("progressbar", name="shuffle").wait_for()

            def is_done():
                bars = page.evaluate(
                    "[...document.querySelectorAll('.hdfe-dashboard [role=progressbar]')].map(e => "
                    "[e.ariaLabel, +e.ariaValueNow])"
                )
                seen.update(value for name, value in bars if name == "maximise")
                return panel.locator("table").count()

            until(is_done, 120)
            assert len(seen - {100}) >= 2 and 100 in seen
            assert "<img src=x>" in panel.locator("td").all_inner_texts()
            assert not panel.locator("img").count() and panel.locator("svg polyline").count() == 1
            for theme in ("Light", "Dark") if pictures else ():
                page.evaluate(f"jupyterapp.commands.execute('apputils:change-theme', {{theme: 'JupyterLab {theme}'}})")
                page.wait_for_timeout(3000)
                panel.screenshot(path=f"{pictures}/dashboard-{theme.lower()}.png")
            assert not outside
    finally:
        server.terminate()
        server.wait(30)
