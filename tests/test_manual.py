import re
import runpy
from pathlib import Path

import pytest

import napari_sparse_deconv as nsd
from napari_sparse_deconv.pipeline import simulate

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture(scope="module")
def samples():
    return {
        "cell.tif": simulate.cell((12, 64, 64)),
        "beads.tif": simulate.beads((21, 200, 200)),
        "spots.tif": simulate.spots((12, 64, 64)),
    }


@pytest.mark.filterwarnings("ignore::napari_sparse_deconv.InputWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_run(page, samples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, image in samples.items():
        nsd.write_image(name, image)
    names = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    assert names["nsd"] is nsd


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_is_up_to_date_and_names_all_that_is_public():
    script = runpy.run_path(str(ROOT / "docs" / "reference.py"))
    text = script["PAGE"].read_text(encoding="utf-8")
    assert text == script["page"](), "run python docs/reference.py"
    assert [name for name in nsd.__all__ if f"`{name}" not in text] == ["__version__"]
