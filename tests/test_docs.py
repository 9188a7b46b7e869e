import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from edgehsi.steps import step_types

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def example(page):
    return re.search(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_the_readme_lists_the_page(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else ()
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
    assert page.name == "README.md" or page.relative_to(ROOT).as_posix() in PAGES[0].read_text()


def test_the_architecture_page_lists_the_packages_in_the_order_that_import_linter_holds():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    layers = next(contract["layers"] for contract in contracts if contract["type"] == "layers")
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    assert listed == " | ".join(layers).split(" | ")


@pytest.mark.parametrize("page", ["CONTRIBUTING.md", "docs/architecture.md", "docs/accuracy.md"])
def test_the_files_that_a_page_names_exist(page):
    paths = re.findall(r"`([\w.-]+/[\w./-]+\.(?:py|yml))`", (ROOT / page).read_text())
    assert paths
    assert [path for path in paths if not (ROOT / path).exists() and not (ROOT / "edgehsi" / path).exists()] == []


def test_every_step_is_documented():
    text = (ROOT / "docs/recipes.md").read_text()
    assert [name for name in step_types() if not re.search(rf"`{name}[`(]", text)] == []


@pytest.mark.slow
def test_the_python_example_and_the_new_step_work(tmp_path):
    use = "\nmodel = edgehsi.train(spectra, result.labels, 'centre | lda')"
    use += "\nassert (edgehsi.Engine(model, 200).process(spectra.T).labels == result.labels).all()"
    subprocess.run(
        [sys.executable, "-c", example("CONTRIBUTING.md") + example("docs/python.md") + use],
        cwd=tmp_path,
        check=True,
    )
