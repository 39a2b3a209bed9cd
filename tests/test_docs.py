import ast
import re
from pathlib import Path

import pytest

import cmax_jax as cx

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}

# The tutorial's blocks are files that build on each other, so it has a test of its own.
EXAMPLES = [name for name in PAGES if name != "tutorial.md"]


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in EXAMPLES if "```python" in text(name)])
def test_the_python_examples_run_and_their_assertions_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program = "\n".join(re.findall(r"```python\n(.*?)```", text(name), re.DOTALL))
    assert "assert " in program
    exec(compile(program, name, "exec"), {})


def test_the_api_page_lists_exactly_the_public_names():
    rows = [line.split("|")[1] for line in text("api.md").splitlines() if line.startswith("| `")]
    assert sorted(re.findall(r"`(\w+)[^`]*`", " ".join(rows))) == sorted(cx.__all__)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_files(name):
    targets = re.findall(r'(?:\]\(|src=")(?!https:)([^)"#]+)', text(name))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def literal(node):
    """A string of the source, with an ellipsis for each value that is formatted into it."""
    if isinstance(node, ast.JoinedStr):
        return "".join(literal(part) or "…" for part in node.values)
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""


def test_each_message_under_troubleshooting_is_in_the_source():
    paths = [path for folder in ("cmax_jax", "domains") for path in (ROOT / folder).rglob("*.py")]
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in paths)
    source = "\n".join(filter(None, (literal(node) for tree in trees for node in ast.walk(tree))))
    messages = re.findall(r"^\| `([^`]+)` \|", text("troubleshooting.md"), re.MULTILINE)
    assert len(messages) > 30
    assert [message for message in messages if message not in source] == []
