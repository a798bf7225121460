"""``python -m hdfe_dask`` is the ``hdfe`` command."""

from hdfe_dask.cli import main

if __name__ == "__main__":
    main()
