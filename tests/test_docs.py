"""Every Python example in the README and the docs runs, in float32 unless it asks for more."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda p: p.name)
def test_examples(page):
    namespace = {}
    wide = any("jax_enable_x64" in example for example in examples(page))
    with jax.enable_x64(wide), jax.numpy_dtype_promotion("standard"):
        for example in examples(page):
            exec(compile(example, str(page), "exec"), namespace)
    assert "clqr" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_demo():
    command = [sys.executable, "-m", "clqr_jax"]
    output = subprocess.check_output(command, cwd=ROOT, text=True)
    assert re.search(r"status +SOLVED", output)
    assert re.search(r"at most 1\.0 m/s² from hover, at its limit in [1-9]", output)
    misses = re.findall(r"missed by (\S+) m", output)
    assert len(misses) == 4
    assert max(map(float, misses)) < 1e-9
    assert len(re.findall(r"gradient +[+-]\d", output)) == 12
