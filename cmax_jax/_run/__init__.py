"""Running agents against simulated worlds."""
