"""Maximum-likelihood estimates of a model from arrays of returns."""
