"""One symbol, from observation to state, and the policy by which it gets its models."""
