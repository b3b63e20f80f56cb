"""The examples in the README and the manual run as a reader would paste them, with short chains."""

import re
import shlex
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from markdown.extensions.toc import slugify

import imputax as ix
import imputax.sklearn
from imputax._cli.app import main
from tests.examples import remembering

ROOT = Path(__file__).resolve().parents[1]
MARKDOWN = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
SHORT = {"m": 4, "chains": 1, "warmup": 10, "thin": 2, "progress": False}
pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("brief")]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def shortened(job):
    return lambda *arguments, **settings: job(*arguments, **settings | SHORT)


@pytest.fixture(scope="module")
def impute_briefly():
    return shortened(remembering(ix.impute))


@pytest.fixture
def readers_folder(impute_briefly, tmp_path, monkeypatch):
    """An empty folder, in which jobs are short and a Dask client has a cluster of its own."""
    import distributed

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ix, "impute", impute_briefly)
    monkeypatch.setattr(imputax.sklearn, "impute", impute_briefly)
    monkeypatch.setattr(ix, "fuse", shortened(ix.fuse))
    local_client = partial(
        distributed.Client,
        processes=False,
        n_workers=1,
        host="tcp://127.0.0.1",
        dashboard_address=None,
    )
    monkeypatch.setattr(distributed, "Client", lambda address: local_client())
    yield
    plt.close("all")


@pytest.mark.system
@pytest.mark.usefixtures("readers_folder")
@pytest.mark.parametrize(
    "page", [page for page in MARKDOWN if blocks(page, "python")], ids=lambda page: page.name
)
def test_a_pages_examples_run_with_no_names_given(page):
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.system
@pytest.mark.usefixtures("readers_folder")
def test_the_command_lines_first_example_runs(capsys):
    for line in blocks(ROOT / "docs" / "command_line.md", "sh")[0].splitlines():
        program, *arguments = shlex.split(line)
        if program == "python":
            exec(arguments[-1], {})
            continue
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        assert stop.value.code in (0, 3)  # such short chains need not converge
    assert "Intercept" in capsys.readouterr().out


@pytest.mark.parametrize("page", MARKDOWN, ids=lambda page: page.name)
def test_links_and_their_anchors_exist(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [slugify(heading, "-") for heading in headings], anchor
