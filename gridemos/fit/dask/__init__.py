"""How a fit is spread over Dask workers: blocks, memory and spilling. No statistics here."""
