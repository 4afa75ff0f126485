"""The recursion posterior ∝ prior · K(z, dt), and what follows from a posterior."""
