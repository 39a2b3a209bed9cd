"""How is this done fast in JAX? Nothing here knows of planning."""
