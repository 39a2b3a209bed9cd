"""Numbers that users give, and that they are shown."""

import math


def check_positive(name: str, value: float | None, zero: bool = False) -> None:
    """Requires a finite number above zero, or None."""
    if value is not None and not (0 < value < math.inf or (zero and value == 0)):
        raise ValueError(
            f"{name} must be {'zero or more' if zero else 'positive'} and finite, got {value}"
        )


def rounded(value: float) -> float:
    """To two digits, so that a derived setting reads well and does not change with the machine."""
    return float(f"{value:.2g}")
