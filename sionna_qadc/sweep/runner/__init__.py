"""Which batch runs next, and where: in this process or on Dask workers."""
