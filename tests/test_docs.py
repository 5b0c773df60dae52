"""The Python snippets of the README and the manual run as written."""

import re
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FENCED = re.compile(r"```python\n(.*?)```", re.DOTALL)
INDENTED = re.compile(r"code-block:: python\n\n((?:(?:   .*)?\n)+)")


def snippets(path):
    pattern = FENCED if path.suffix == ".md" else INDENTED
    return [
        textwrap.dedent(s) for s in pattern.findall(path.read_text(encoding="utf-8"))
    ]


PAGES = [ROOT / "README.md", *filter(snippets, sorted(ROOT.glob("doc/*.rst")))]


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_snippets_run(path, tmp_path, monkeypatch):
    source = "\n".join(snippets(path))
    assert "skbpge" in source
    for name, module in {"dask": "dask.array", "Display": "matplotlib"}.items():
        if name in source:
            pytest.importorskip(module)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    exec(compile(source, str(path), "exec"), {"__name__": "snippet"})
