known_weights: false
known_sigma: false
