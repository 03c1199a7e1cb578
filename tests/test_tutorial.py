"""The tutorial runs, reads well, and shows what it would show today."""

import copy
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parent.parent
STORED = nbformat.read(ROOT / "examples" / "tutorial.ipynb", as_version=4)


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def text_of(output):
    return output.get("text") or output.data["text/plain"]


def exact_figures(notebook):
    """Leave out gaps, which vary with the processor, and estimates, which vary with NumPy."""
    texts = [text for text in map(text_of, outputs_of(notebook)) if "simulat" not in text.lower()]
    return [float(n) for n in re.findall(r"\d+\.\d{4,}(?![\de])", " ".join(texts))]


def test_the_notebook(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = copy.deepcopy(STORED)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()

    outputs = outputs_of(notebook)
    assert [o.text for o in outputs if o.get("name") == "stderr"] == []
    assert not any("array(" in text_of(output) for output in outputs)
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 3
    assert len(exact_figures(STORED)) > 10
    assert exact_figures(notebook) == pytest.approx(exact_figures(STORED), rel=1e-5)


def test_its_command_and_links(cli):
    prose = "\n".join(cell.source for cell in STORED.cells if cell.cell_type == "markdown")
    Path("fading.py").write_text(next(c.source for c in STORED.cells if c.cell_type == "code"))
    (line,) = re.findall(r"^aoilp (.*)", prose, re.M)
    code, out, _ = cli(f"{line} --workers 1")
    assert (code, "9 ok" in out, "4.578921" in out) == (0, True, True)
    for file in re.findall(r"\]\(([^)#]+)", prose):
        assert (ROOT / "examples" / file).exists()
