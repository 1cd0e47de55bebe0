"""NumPy functions of numbers and arrays. No files, Dask or xarray."""
