# Exact moments, as from infinitely many observations.
N: null
weights: uniform
