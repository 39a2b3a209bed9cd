"""Each folder imports only those above it, and nobody reaches into an agent."""

import ast
from pathlib import Path

import cmax_jax as cx

ROOT = Path(__file__).parents[1]
LAYERS = """
    _files _arrays _stored _search _agents _parts _continuous _compat _named_agents _rollout _robot
    _viewer _experiments _cli __init__ __main__
""".split()


def nodes(folder):
    for path in sorted((ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield path.relative_to(ROOT), node


def imports(folder):
    for path, node in nodes(folder):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ((path, [*node.module.split("."), alias.name]) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((path, alias.name.split(".")) for alias in node.names)


def test_no_import_runs_back():
    found = [(path, name) for path, name in imports("cmax_jax") if name[0].startswith("cmax_")]
    assert len(found) > 100
    for path, name in found:
        assert name[0] == "cmax_jax", f"{path} knows a domain"
        assert LAYERS.index(name[1]) <= LAYERS.index(Path(path.parts[1]).stem), (path, name)


def test_domains_scripts_and_examples_use_public_names_only():
    for folder in ("domains", "scripts", "examples"):
        for path, name in imports(folder):
            # One inspects the library's own programs, and the other is a name for a command.
            if path.name in ("gpu_check.py", "drive.py"):
                continue
            assert name[0] != "cmax_jax" or name[1:2] in ([], *([n] for n in cx.__all__)), path


def test_only_an_agents_own_file_reads_its_private_fields():
    model = cx.Model(1, lambda p, s, a: s, lambda g, s: s == g, lambda g, s: 0)
    private = {name for name in vars(cx.cmax(model)) if name.startswith("_")}
    assert "_core" in private
    for folder in ("cmax_jax", "domains", "scripts", "examples"):
        for path, node in nodes(folder):
            if isinstance(node, ast.Attribute) and node.attr in private and path.name != "agent.py":
                assert getattr(node.value, "id", None) == "self", (path, node.lineno)


def test_what_serves_only_old_files_is_imported_only_when_one_turns_up():
    for path in (ROOT / "cmax_jax").rglob("*.py"):
        if "_compat" not in path.parts and path != ROOT / "cmax_jax" / "__init__.py":
            top = ast.parse(path.read_text(encoding="utf-8")).body
            assert all("_compat" not in n.module for n in top if isinstance(n, ast.ImportFrom)), (
                path
            )
