"""All Numba code. Each kernel names the file that computes the same in torch."""
