"""`cmax check`: looks for mistakes in a domain's model, on its first instance."""

from collections.abc import Sequence

import jax.numpy as jnp

from cmax_jax._agents.agent import core_of
from cmax_jax._cli import parsing
from cmax_jax._experiments.machine import use_compilation_cache
from cmax_jax._parts.judges import Exact
from cmax_jax._search.checker import check_model


def main(words: Sequence[str]) -> int:
    """Runs the command. The exit code is 1 if anything was found."""
    if not words or words[0].startswith("-"):
        print("usage: cmax check DOMAIN [the domain's flags]\n")
        print("Takes random walks through the domain's model, and reports the mistakes it finds.")
        return 0 if {"-h", "--help"} & {*words} else 2
    use_compilation_cache()
    name, flags = words[0], [word for word in words[1:] if word != "--traceback"]
    _, domain = parsing.Task(name, tuple(flags), f"cmax check {name}").build()
    trial = domain.make_trial(jnp.int32(0))
    first_preset, *_ = domain.presets.values()
    agent = first_preset.get("cmax") or next(iter(first_preset.values()))
    judge = getattr(core_of(agent()).policy, "judge", None)
    findings = check_model(domain.model, *trial[1:4], exact=isinstance(judge, Exact))
    print("\n".join(map(str, findings)) or "No mistake showed on the sampled states.")
    return 1 if findings else 0
