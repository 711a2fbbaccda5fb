"""Baselines without a low-rank model: interpolation, seasonal means and spherical harmonics."""
