"""The `cmax` command."""
