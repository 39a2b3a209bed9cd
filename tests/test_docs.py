import re
from pathlib import Path

import pytest

import cmax_jax as cx

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PAGES if "```python" in text(name)])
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
