"""Robots and scenes from users' files: read right, or refused with the cause."""
