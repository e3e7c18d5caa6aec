known_weights: true
known_sigma: true
