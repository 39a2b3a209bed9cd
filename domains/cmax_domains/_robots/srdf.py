"""MoveIt's SRDF: its groups and named states, and the pairs of links that are not checked."""

from cmax_domains._robots.description import Description, Group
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
    described.semantics.unchecked_links = {name for link in defaults for name in link}
    described.semantics.checked_pairs = enabled - disabled


def read_semantics(root: Element, described: Description) -> None:
    """Adds the groups, the named states, and the passive and virtual joints."""
    semantics, tree = described.semantics, _Tree(described)
    groups = {_word(group, "name"): group for group in root.children("group")}
    for name, group in groups.items():
        members = [group]
        for member in members:
            inner = (groups.get(_word(each, "name")) for each in member.children("group"))
            members += [each for each in inner if each is not None and each not in members]
        elements = [element for member in members for element in member.children()]
        links = [link for element in elements for link in tree.links_of(element)]
        joints = [
            joint
            for element in elements
            for joint in (
                [_word(element, "name")]
                if element.tag == "joint"
                else [j for link in tree.links_of(element) for j in tree.joints_of(link)]
            )
        ]
        tools = [
            _word(each, "parent_link")
            for each in root.children("end_effector")
            if _word(each, "parent_group") == name
            or (_word(each, "parent_link") in links and _word(each, "group") != name)
        ]
        chains = [_word(each, "tip_link") for each in group.children("chain")]
        tips = (tree.last_of(each) for each in (chains, links + tools, tools))
        has_chain = any(element.tag == "chain" for element in elements)
        semantics.groups[name] = Group(joints, next(filter(None, tips), None), has_chain)
    for state in root.children("group_state"):
        positions = {_word(each, "name"): _word(each, "value") for each in state.children("joint")}
        semantics.states.setdefault(_word(state, "name"), {})[_word(state, "group")] = positions
    semantics.passive = {_word(each, "name") for each in root.children("passive_joint")}
    for joint in root.children("virtual_joint"):
        kind, frame = _word(joint, "type").lower(), _word(joint, "parent_frame").lstrip("/")
        semantics.virtual_joints[_word(joint, "name")] = kind, frame
    _note_unknown_names(root, described)


def _note_unknown_names(root: Element, described: Description) -> None:
    """MoveIt passes over them too, but one slip may change the tool or drive a passive joint."""
    spec, groups = described.spec, root.children("group")
    links = {body.name for body in spec.bodies}
    joints = {j.name for j in spec.joints} | {*described.urdf_joints}
    joints |= {*described.semantics.virtual_joints}
    known = {
        "link": {"name": links},
        "joint": {"name": joints},
        "passive_joint": {"name": joints},
        "group": {"name": {*described.semantics.groups}},
        "chain": {"base_link": links, "tip_link": links},
        "end_effector": {"parent_link": links},
    }
    unknown = {
        _word(element, attribute)
        for parent in (root, *groups)
        for element in parent.children()
        for attribute, names in known.get(element.tag, {}).items()
        if _word(element, attribute) not in names
    }
    if listed := ", ".join(map(repr, sorted(unknown))):
        described.ignored.append(f"these names in the SRDF are unknown, and ignored: {listed:.200}")


def _word(element: Element, attribute: str) -> str:
    return element.get(attribute, "").strip()


class _Tree:
    """A robot's links. In a group, a link and the joint above it each bring in the other."""

    def __init__(self, described: Description) -> None:
        self._bodies = {body.name: body for body in described.spec.bodies[1:]}
        self._children = {j.name: name for name, body in self._bodies.items() for j in body.joints}
        self._children |= {name: child for name, (_, child) in described.urdf_joints.items()}

    def joints_of(self, link: str) -> list[str]:
        return [joint.name for joint in self._bodies[link].joints]

    def links_of(self, element: Element) -> list[str]:
        if element.tag == "chain":
            base, tip = (self._way_to(_word(element, end)) for end in ("base_link", "tip_link"))
            return [link for link in base[::-1] + tip if (link in base) != (link in tip)]
        name = _word(element, "name")
        link = {"joint": self._children.get(name), "link": name}.get(element.tag)
        return [link] if link and link in self._bodies else []

    def last_of(self, links: list[str]) -> str | None:
        """The one that all the others lead to, if there is one."""
        longest = max(map(self._way_to, links), key=len, default=[])
        return longest[-1] if longest and {*links} & {*self._bodies} <= {*longest} else None

    def _way_to(self, link: str) -> list[str]:
        way = []
        while link in self._bodies:
            way.append(link)
            link = self._bodies[link].parent.name
        return way[::-1]
