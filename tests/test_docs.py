import json
import re
from pathlib import Path

import pytest

import jaxeig

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
@pytest.mark.slow
def test_the_code_runs(page, tmp_path, monkeypatch):
    """Each page's examples carry their own assertions."""
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    assert "assert " in code
    monkeypatch.chdir(tmp_path)
    exec(compile(code, page.name, "exec"), {"__name__": "example"})


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: jaxeig\.(\w+)", (ROOT / "docs" / "reference.md").read_text(), re.M)
    assert sorted(listed) == sorted(jaxeig.__all__)


@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_notebooks_are_saved_with_outputs_and_without_warnings(notebook):
    cells = [cell for cell in json.loads(notebook.read_text())["cells"] if "outputs" in cell]
    assert all(cell["execution_count"] for cell in cells)
    assert not [out for cell in cells for out in cell["outputs"] if out.get("name") == "stderr"]
