"""MoveIt's SRDF, for the pairs of links whose collisions are not to be checked."""

from cmax_domains._robots.description import Description
from cmax_domains._robots.documents import Element


def read_exclusions(root: Element, described: Description) -> None:
    """Adds the disabled pairs to the description. As in MoveIt, an unknown link is passed over."""
    if root.tag != "robot" or root.children("link"):
        found = "a URDF" if root.tag == "robot" else f"<{root.tag}>"
        raise root.error(f"srdf must name an SRDF file, but this is {found}")
    links, named = {body.name for body in described.spec.bodies}, set[str]()

    def ends(element: Element, *attributes: str) -> frozenset[str]:
        if missing := [name for name in attributes if not element.get(name, "").strip()]:
            raise element.error(f"<{element.tag}> has no {missing[0]}")
        names = frozenset(element.attrib[name].strip() for name in attributes)
        named.update(names)
        return names

    defaults = [ends(each, "link") for each in root.children("disable_default_collisions")]
    enabled, disabled = (
        {ends(each, "link1", "link2") for each in root.children(f"{word}_collisions")}
        for word in ("enable", "disable")
    )
    disabled |= {link | {other} for link in defaults for other in links} - enabled
    if unknown := ", ".join(sorted(named - links)):
        if not named & links:
            raise root.error(f"none of its links is in {described.path.name}: {unknown:.200}")
        described.ignored.append(f"the SRDF names links that the robot lacks: {unknown:.200}")
    described.excluded |= {pair for pair in disabled if len(pair & links) == 2}
