N: 100000
weights: uniform
