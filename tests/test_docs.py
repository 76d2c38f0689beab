"""Runs the Python examples of the README and of each page, in order."""

import re
from pathlib import Path

import jax
import pytest

import jaxsip

ROOT = Path(__file__).parent.parent
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}
PAGES = [pytest.param(p, marks=() if p == "README.md" else pytest.mark.slow) for p in EXAMPLES]
# `make test-torch` runs that page.
PAGES = [own for own in PAGES if own.values != ("pytorch.md",)]


@pytest.mark.parametrize("page", PAGES)
def test_examples_run_and_their_assertions_hold(page):
    source = "\n".join(EXAMPLES[page])
    assert "assert " in source or ".check()" in source
    # As in a new process: single precision, and NumPy's broadcasting.
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        exec(compile(source, page, "exec"), {})


def test_links_between_pages_resolve():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_reference_has_every_exported_name():
    listed = re.findall(r"::: jaxsip\.(\w+)\n", (ROOT / "docs/reference.md").read_text())
    assert sorted(listed) == sorted(jaxsip.__all__)
