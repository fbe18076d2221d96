"""From affine trees to linear maps on the PSD matrix."""
