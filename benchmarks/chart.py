"""The table of the peers' times as a chart, for the README."""

import re
from pathlib import Path

from matplotlib.figure import Figure

COLOURS = ["#1565c0", "#ef8a17", "#8d99a6", "#c3cad2"]


def draw(table: str, target: Path) -> None:
    (_, *libraries), _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines() if "|" in line
    )
    figure = Figure(figsize=(8, 5), layout="constrained")
    ax, found = figure.subplots(), [[re.match(r"[\d.]+", cell) for cell in row[1:]] for row in rows]
    for at, (library, colour) in enumerate(zip(libraries, COLOURS, strict=True)):
        seconds = [float(row[at][0]) if row[at] else 0.0 for row in found]
        bars = ax.barh(
            [place + 0.21 * (at - 1.5) for place in range(len(rows))], seconds, 0.2, color=colour, label=library
        )
        ax.bar_label(
            bars,
            [f"{value:.1f}" if value else row[1 + at] for value, row in zip(seconds, rows, strict=True)],
            padding=3,
            fontsize=7.5,
        )
    ax.set_yticks(range(len(rows)), [row[0] for row in rows])
    ax.invert_yaxis()
    ax.set_xlabel("Seconds from Parquet to clustered errors, ten million rows on two cores")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
    figure.savefig(target, dpi=110)
