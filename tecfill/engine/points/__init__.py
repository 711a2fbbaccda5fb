"""Statistics of scattered measurements: offsets, outliers, binning and kriging, on plain arrays."""
