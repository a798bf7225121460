site_name: hdfe-dask
strict: true
use_directory_urls: false
exclude_docs: |
  site.py
  __pycache__/
hooks: [docs/site.py]
validation: {anchors: warn, omitted_files: warn}
extra_css: [wide.css]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
  palette: {primary: blue grey}
markdown_extensions: [pymdownx.superfences, pymdownx.highlight, {toc: {permalink: true, toc_depth: 2}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_toc_entry: false
            show_source: false
            docstring_options: {warnings: false}
nav:
  - Start: [index.md, tutorial.md, coming-from.md, upgrading.md]
  - Bring data: [data.md, types.md, study.md, formats.md]
  - Fit a model: [linear.md, likelihoods.md, clogit.md, event-studies.md, variance-components.md, best-subset.md]
  - Get the errors right: [variances.md, bootstrap.md, monte-carlo.md, subsample.md]
  - Report: [results.md, tables.md]
  - Run at scale: [running.md, jobs.md, deploy.md, gpu.md, scaling.md]
  - Look up: [api.md, reference.md, cli.md, methods.md, benchmarks.md, architecture.md]
