"""MkDocs hooks that fill in the reference, and make the site fit to be served by the lab."""

import hashlib
import re
import shutil
import sys
from importlib.metadata import distribution
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from mkdocs.utils import get_relative_url

ROOT = Path(__file__).parents[1]
# The reference describes this checkout, which is not installed yet while its wheel is being built.
sys.path.insert(0, str(ROOT))

from manual import reference  # noqa: E402

_MARKER = re.compile(r"^<!-- generated: (\w+) ?(.*) -->$", re.MULTILINE)
_INLINE_SCRIPT = re.compile(r"<script>(.*?)</script>", re.DOTALL)
_EXAMPLE_LINK = re.compile(r"\]\((?:\.\./)+(examples/[^)]+)\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    icon = ROOT / "web" / "pages" / "icon.svg"
    files.append(File.generated(config, "images/icon.svg", abs_src_path=str(icon)))
    linked = {
        path for page in files.documentation_pages() for path in _EXAMPLE_LINK.findall(page.content_string)
    }
    for path in sorted(linked):
        if (ROOT / path).exists():
            files.append(File.generated(config, f"{path}.md", content=reference.example(path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """An installed lab has no checkout, so a link into `examples/` leads to a page that shows the files."""
    up = "../" * page.file.src_uri.count("/")
    markdown = _EXAMPLE_LINK.sub(rf"]({up}\1.md)", markdown)
    return _MARKER.sub(lambda found: reference.PARTS[found[1]](*found[2].split()), markdown)


@event_priority(-100)
def on_post_page(output: str, page: Page, config: MkDocsConfig) -> str:
    """The lab's content security policy allows no inline script, so each becomes a file."""

    def as_file(found: re.Match[str]) -> str:
        name = f"assets/javascripts/inline.{hashlib.sha256(found[1].encode()).hexdigest()[:8]}.js"
        Path(config.site_dir, name).write_text(found[1], encoding="utf-8")
        return f'<script src="{get_relative_url(name, page.url)}"></script>'

    return _INLINE_SCRIPT.sub(as_file, output)


def on_post_build(config: MkDocsConfig) -> None:
    """Leave out what no reader needs, and add the theme's licences."""
    site = Path(config.site_dir)
    shutil.rmtree(site / "assets" / "javascripts" / "lunr")  # stemmers for other languages
    for path in (*site.rglob("*.map"), *site.glob("sitemap.xml.gz"), site / "404.html"):
        path.unlink()
    licences = (file for file in distribution("mkdocs-material").files or () if file.name == "LICENSE")
    text = "\n\n".join(f"==== {file}\n\n{file.read_text('utf-8')}" for file in licences)
    (site / "third-party-licences.txt").write_text(text, encoding="utf-8")
