"""The tasks bundled with cmax-jax."""
