"""A basket: one more symbol, made of others."""
