import re
import subprocess
import sys
from pathlib import Path

import pytest

from edgehsi.steps import step_types

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def example(page):
    return re.search(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_the_readme_lists_the_page(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else ()
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text()


def test_every_step_is_documented():
    text = (ROOT / "docs/recipes.md").read_text()
    assert [name for name in step_types() if not re.search(rf"`{name}[`(]", text)] == []


def test_the_python_example_and_the_new_step_work(tmp_path):
    use = "\nmodel = edgehsi.train(spectra, result.labels, 'centre | lda')"
    use += "\nassert (edgehsi.Engine(model, 200).process(spectra.T).labels == result.labels).all()"
    subprocess.run(
        [sys.executable, "-c", example("docs/architecture.md") + example("docs/python.md") + use],
        cwd=tmp_path,
        check=True,
    )
