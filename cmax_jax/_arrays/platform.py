"""The one question on which layouts and loops depend."""

import jax


def on_accelerator() -> bool:
    """Whether the program being traced is for a GPU or a TPU.

    There, padding costs next to nothing, but each iteration of a loop whose end depends on data
    makes the host wait for the device. On a CPU it is the other way round.
    """
    return jax.default_backend() != "cpu"
