"""Executors: running independent tasks in local processes or on Dask."""
