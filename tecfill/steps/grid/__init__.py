"""Grid geometry: standard orientation, alignment of two grids, and the land mask."""
