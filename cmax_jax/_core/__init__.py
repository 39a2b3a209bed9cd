"""The paper's three algorithms and the array machinery under them."""
