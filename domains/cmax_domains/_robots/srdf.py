"""MoveIt's SRDF: its groups of joints, and the pairs of links that are not checked."""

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


def read_groups(root: Element, described: Description) -> None:
    """Adds each group's joints, and the tip of one that is a chain."""
    bodies = {body.name: body for body in described.spec.bodies}

    def joints_above(link: str, base: str | None = None) -> list[str]:
        """Those of a link and, given a base, of all the links up to there."""
        if link not in bodies or link in (base, described.spec.worldbody.name):
            return []
        earlier = joints_above(bodies[link].parent.name, base) if base is not None else []
        return earlier + [joint.name for joint in bodies[link].joints]

    groups = {group.get("name", "").strip(): group for group in root.children("group")}
    for name, group in groups.items():
        members = [group]
        for member in members:
            inner = (groups.get(each.get("name", "").strip()) for each in member.children("group"))
            members += [each for each in inner if each is not None and each not in members]
        joints = described.groups.setdefault(name, [])
        for element in (element for member in members for element in member.children()):
            named, base, tip = (
                element.get(k, "").strip() for k in ("name", "base_link", "tip_link")
            )
            if element.tag == "chain":
                joints += joints_above(tip, base)
                described.tips.setdefault(name, tip)
            joints += {"joint": [named], "link": joints_above(named)}.get(element.tag, [])
