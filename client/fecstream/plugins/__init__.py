"""fecstream inside fsspec, numcodecs and Zarr."""
