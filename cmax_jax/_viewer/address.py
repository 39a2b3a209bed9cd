"""Where the viewer listens."""

import dataclasses
import ipaddress
import socket
import warnings

from cmax_jax._arrays import checks


@dataclasses.dataclass(frozen=True)
class Address:
    """Where the viewer listens."""

    bind: str = "127.0.0.1"
    """The viewer's IPv4 address. With the default, only this machine can connect."""
    port: int = 8080
    """The viewer's port. If it is in use, the next free one is taken."""

    def check(self) -> None:
        """Refuses what viser would try for ever, and warns of an address that others can reach."""
        checks.check_count("port", self.port, least=0, most=2**16 - 1)
        try:
            address = ipaddress.IPv4Address(self.bind.replace("localhost", "127.0.0.1"))
            with socket.socket() as probe:
                probe.bind((str(address), 0))
        except (OSError, ValueError):
            raise ValueError(
                f"bind must be an IPv4 address of this machine, such as 127.0.0.1; "
                f"got {self.bind!r:.80}"
            ) from None
        if not address.is_loopback:
            warnings.warn(
                f"the viewer has no password: anyone who can reach {address} can watch",
                stacklevel=1,
            )
