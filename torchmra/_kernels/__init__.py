"""All Numba code. Each file is named for the file that computes the same in torch."""
