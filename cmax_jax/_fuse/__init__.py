"""Compiling a small simulator as one CPU kernel."""
