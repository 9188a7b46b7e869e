"""EO-1 Hyperion products: a GeoTIFF for each band, or L1R in HDF4."""
