import re
from pathlib import Path

import pytest

MANUAL = Path(__file__).parents[2] / "docs" / "files.md"


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pymc_reservoir.FileWarning")
def test_the_manual_runs_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL):
        exec(block, names)
    assert names["levels"]["time"].tolist() == [1800, 3600, 1800, 3600]
    assert names["results"].prior["log_k"].shape == (1, 10, 3, 4)
