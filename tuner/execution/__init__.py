"""Where work runs: threads for small jobs, Dask for the rest. Results never depend on which."""
