"""The manual's code and the notebooks run, with no outside data."""

import contextlib
import json
import re

import pytest
from matplotlib import pyplot

from tests.manual import ROOT, code_of, run

PAGES = sorted(
    page for folder in (".", "docs", "models", "notebooks") for page in (ROOT / folder).glob("*.md")
)
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
LONG = ("aliverti", "andersson", "enchev")

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::mortjax.errors.SlipWarning", "error:The priors on .* have no effect"),
]


def name(path):
    return path.relative_to(ROOT).as_posix()


@pytest.fixture(autouse=True)
def no_outside_data(monkeypatch):
    monkeypatch.delenv("MORTJAX_HMD_DIR", raising=False)
    monkeypatch.delenv("MORTJAX_FORMATS_DIR", raising=False)


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=name)
def test_page_runs(page, tmp_path):
    with contextlib.chdir(tmp_path):
        run(page, tmp_path)
    pyplot.close("all")


def test_calls_in_the_tables_for_r_users_run(tmp_path):
    page = ROOT / "docs" / "from-r.md"
    names = run(page, tmp_path)
    calls = re.findall(r"`((?:mj\.|models\.|data\.|fit\[)[^`]*)`", page.read_text(encoding="utf-8"))
    assert len(calls) > 30
    for call in calls:
        if not call.startswith("mj.read_"):  # these need the reader's own files
            eval(call, names)
    pyplot.close("all")


@pytest.mark.parametrize(
    "path",
    [pytest.param(path, marks=[pytest.mark.reproduction] * path.name.startswith(LONG)) for path in NOTEBOOKS],
    ids=name,
)
def test_notebook_runs_on_simulated_data(path, monkeypatch, tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("MORTJAX_QUICK", "1")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(path, as_version=4)
    client = nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}})
    # With no registered kernel to find, ipykernel's own starts, in this interpreter.
    client.km = client.create_kernel_manager()
    client.km.kernel_spec_manager.kernel_dirs = []
    strict = "import warnings, mortjax.errors; warnings.simplefilter('error', mortjax.errors.SlipWarning)"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(strict))
    client.execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("SIMULATED" in output.get("text", "") for output in outputs)
    assert any("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_stored_notebook_is_a_small_full_run_on_real_data(path):
    text = path.read_text(encoding="utf-8")
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = json.dumps([cell["outputs"] for cell in cells])
    assert "Human Mortality Database" in outputs
    assert not re.search(r'Quick setting|"traceback"|site-packages|\.py:\d', outputs)
    assert len(text) < 300_000


@pytest.mark.parametrize("path", PAGES + NOTEBOOKS, ids=name)
def test_links_lead_to_files(path):
    prose = re.sub(r"```.*?```|`[^`]*`", "", path.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([\w./-]+)(?:#[\w-]*)?\)", prose)
    assert [target for target in targets if not (path.parent / target).exists()] == []
