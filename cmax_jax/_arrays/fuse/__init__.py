"""Compiling many small operations as one CPU kernel."""
