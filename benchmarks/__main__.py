"""Runs the races and writes their tables into the manual."""

import argparse
import multiprocessing
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks.chart import draw
from benchmarks.inference import rscript
from benchmarks.races import RACES
from benchmarks.track import Track

DOCS = Path(__file__).parents[1] / "docs"
PAGES = [DOCS / "benchmarks.md", DOCS / "scaling.md"]
FULL_SIZE = 10_000_000


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("races", nargs="*", metavar="RACE", help=f"any of {', '.join(RACES)}; by default all")
    parser.add_argument("--rows", type=float, default=FULL_SIZE, help="other sizes only print their tables")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--limit", type=float, default=600, help="seconds after which a fit is cut off")
    parser.add_argument("--data", type=Path, default=Path(__file__).parent / "data", help="where panels are kept")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu", help="cuda only prints its tables")
    arguments = parser.parse_args()
    if arguments.device == "cuda":
        from hdfe_dask.gpu.probe import probe

        with multiprocessing.get_context("spawn").Pool(1) as pool:  # this process must not hold on to the GPU
            if problem := pool.apply(probe).problem:
                parser.exit(4, f"Skipped, because {problem}\n")
    for name in set(arguments.races) - set(RACES):
        parser.error(f"there is no race named {name!r}")
    track = Track(arguments.data, int(arguments.rows), arguments.repeats, arguments.limit, arguments.device)
    print(_machine(), end="\n\n")
    for name in arguments.races or RACES:
        table = f"{RACES[name](track)}\n\n{_conditions(track)}"
        print(table, end="\n\n")
        if track.rows == FULL_SIZE and track.device == "cpu":
            _publish(name, table)
            _publish("machine", _machine())


def _publish(name: str, table: str) -> None:
    place = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in PAGES:
        page.write_text(place.sub(lambda found: f"{found[1]}{table}\n{found[2]}", page.read_text()))
    if name == "peers":
        draw(table, DOCS / "images" / "speed.png")


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    memory = psutil.virtual_memory().total / 1e9
    machine = f"{os.cpu_count()} cores ({model[1] if model else platform.machine()}), {memory:.0f} GB"
    return f"Measured on {machine}, with Python {platform.python_version()}."


def _conditions(track: Track) -> str:
    return f"With {', '.join(f'{name} {_version(name)}' for name in track.take_entrants())}."


def _version(name: str) -> str:
    return rscript('cat(format(packageVersion("fixest")))') if name == "fixest" else version(name)


if __name__ == "__main__":
    main()
