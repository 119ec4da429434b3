"""Every example in the README and the docs runs.

A page's Python blocks share one namespace, in an empty folder. A `csv` or `toml` block that starts
with `# NAME` is written to that file. In `sh` blocks, the lines that call msmjax are run.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from click.testing import CliRunner

from msmjax._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run: .* -->\n+)?```(\w+)\n((?s:.*?))^```", re.MULTILINE)
COMMAND = re.compile(r"^(?:msmjax|python3 run\.py(?! test| lint| benchmark)) (.*)", re.MULTILINE)


def examples(page):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [(language, text) for skipped, language, text in blocks if not skipped]


def runs_something(page):
    return any(kind == "python" or COMMAND.search(text) for kind, text in examples(page))


@pytest.fixture
def restored_precision():
    before = jax.config.jax_enable_x64
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.mark.filterwarnings("ignore::msmjax.MsmWarning")
@pytest.mark.parametrize("page", list(filter(runs_something, PAGES)), ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, restored_precision):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, text in examples(page):
        if language == "python" and '"__main__"' in text:
            # Worker processes import the main script, so it has to be a file.
            Path("example.py").write_text(text, encoding="utf-8")
            subprocess.run([sys.executable, "example.py"], check=True, timeout=300)
        elif language == "python":
            exec(compile(text, page.name, "exec"), namespace)
        elif language == "sh":
            for line in COMMAND.findall(text.replace("\\\n", " ")):
                words = shlex.split(line, comments=True)
                arguments = [str(ROOT / w) if w.startswith("tests/") else w for w in words]
                result = CliRunner().invoke(main, arguments, catch_exceptions=False)
                assert result.exit_code == 0, f"{line}\n{result.output}"
        elif language in ("csv", "toml") and (named := re.match(r"# (\S+)\n", text)):
            Path(named[1]).write_text(text[named.end() :], encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
