import re
from pathlib import Path
from typing import get_args

from prometheus_client import generate_latest

from edge.state import LiveState
from edge.web.metrics import registry_for
from scripts.reference import PAGE, refreshed
from topics.commands import Code

ROOT = Path(__file__).parent.parent


def text(name):
    return (ROOT / name).read_text(encoding="utf-8")


def test_the_tables_of_keys_are_those_of_the_models():
    assert text(PAGE) == refreshed(text(PAGE)), "run `make docs`"


def test_every_error_code_and_metric_is_documented():
    metrics = re.findall(r"# TYPE plc_edge_(\w+)", generate_latest(registry_for(LiveState("n"))).decode())
    assert [name for name in metrics if f"`{name}`" not in text("docs/operations.md")] == []
    assert [code for code in get_args(Code) if f"`{code}`" not in text("docs/topics.md")] == []


def test_links_between_pages_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    links = [
        page.parent / target for page in pages for target in re.findall(r"\]\(([\w./-]+)[#)]", text(page))
    ]
    assert links and [link for link in links if not link.exists()] == []


def test_links_to_sections_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for target, section in re.findall(r"\]\(([\w./-]*)#([\w-]+)\)", text(page)):
            titles = re.findall(r"^#+ (.*)", text(page.parent / target if target else page), re.MULTILINE)
            assert section in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles], (
                page
            )
