"""The ``python`` blocks of each page run in order. Blocks marked ``py`` are fragments."""

import re
from pathlib import Path

import pytest

import pymc_reservoir as pr

ROOT = Path(__file__).parents[1]
BLOCKS = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pymc_reservoir.FileWarning")
@pytest.mark.parametrize("page", BLOCKS)
def test_the_page_runs_as_written(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in BLOCKS[page]:
        exec(block, names)
    if page == "files.md":
        assert names["levels"]["time"].tolist() == [1800, 3600, 1800, 3600]
        assert names["results"].prior["log_k"].shape == (1, 10, 3, 4)


def test_the_api_reference_lists_every_public_name():
    listed = set(re.findall(r"pymc_reservoir(?:\.|::)(\S+)", (ROOT / "docs/api.rst").read_text()))
    modules = {"cases", "images", "plots"}
    public = {f"{module}.{name}" for module in modules for name in getattr(pr, module).__all__}
    assert public | (set(pr.__all__) - modules) <= listed
