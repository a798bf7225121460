"""MkDocs hooks: the README is the site's first page, and the docstrings make its last."""

import re
from pathlib import Path

from mkdocs.structure.files import File

import hdfe_dask

ROOT = Path(__file__).parents[1]
RESULTS = {
    "A linear fit": "estimators.linear.fit.LinearFit",
    "A likelihood fit": "estimators.glm.fit.GlmFit",
    "Several models": "fitting.saving.Models",
    "Variance components": "results.components.VarianceComponents",
    "A dataset": "fitting.dataset.Dataset",
    "A job": "remote.job.Job",
}


def on_files(files, config):
    names = (name for name in hdfe_dask.__all__ if not name.startswith("_"))
    headed = "    options: {heading_level: 2, show_root_heading: true, show_root_full_path: false}\n"
    functions = (f"::: hdfe_dask.{name}\n{headed}" for name in names)
    options = "    options: {inherited_members: true, show_signature: true}\n"
    results = (f"## {title}\n\n::: hdfe_dask.{path}\n{options}" for title, path in RESULTS.items())
    pages = {
        "index.md": (ROOT / "README.md").read_text().replace("](docs/", "]("),
        "wide.css": ".md-grid { max-width: 80rem }",
        "reference.md": "\n".join(["# From the docstrings\n", *functions, *results]),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    files.append(File.generated(config, "flights.ipynb", abs_src_path=str(ROOT / "examples" / "flights.ipynb")))
    return files


def on_page_markdown(markdown, **_):
    """Unlike GitHub, Python-Markdown keeps the backslash of a bar in a table's code."""
    markdown = re.sub(
        r"(?m)^\|.*", lambda row: re.sub(r"`[^`]*`", lambda code: code[0].replace("\\|", "|"), row[0]), markdown
    )
    return markdown.replace("](../examples/", "](")
