"""How much one search may do."""

from typing import NamedTuple

from cmax_jax._arrays import checks
from cmax_jax._search.model import CheckedModel

MAX_NODES = 2**25
MAX_CHILDREN = 2**13
"""In one round of a wide search, where each is compared with all the others."""


class Budget(NamedTuple):
    """At most K expansions, W of them in a round."""

    expansions: int
    width: int
    whole: bool = False  # whether costs and values are likely to be small whole numbers

    @staticmethod
    def checked(model: CheckedModel, expansions: int, width: int) -> "Budget":
        """Checks both, and caps the rounds at the number of states."""
        checks.check_count("expansions", expansions)
        checks.check_count("width", width)
        width = min(int(width), int(expansions))
        if width > 1 and width * model.num_actions > MAX_CHILDREN:
            raise ValueError(
                f"width times num_actions must be at most {MAX_CHILDREN}, "
                f"got {width} times {model.num_actions}: lower the width"
            )
        expansions = min(int(expansions), width * (model.num_states or int(expansions)))
        nodes = expansions * model.num_actions
        if (min(nodes, model.num_states or nodes) if width == 1 else nodes) > MAX_NODES:
            raise ValueError(
                f"expansions={expansions} needs more than the limit of {MAX_NODES} nodes "
                "in one search: lower it"
            )
        return Budget(expansions, width)

    @property
    def rounds(self) -> int:
        """The iterations of the search, and so the longest path that it can find."""
        return -(-self.expansions // self.width)
