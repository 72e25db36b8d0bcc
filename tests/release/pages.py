"""The ``python`` blocks of the manual. Blocks marked ``py`` are fragments."""

import re


def blocks_in(path):
    return re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL)


def blocks_by_page(root):
    pages = [root / "README.md", *sorted((root / "docs").rglob("*.md"))]
    return {
        page.relative_to(root).as_posix(): blocks for page in pages if (blocks := blocks_in(page))
    }
