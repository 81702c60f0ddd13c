"""MkDocs hooks, by which pages that are written for the repository also work as a site."""

import os
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
OUTER_PAGES = {ROOT / "README.md": "index.md", ROOT / "CONTRIBUTING.md": "contributing.md"}
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the pages that lie outside docs/, and a page for each source file or folder that is linked to."""
    for path, uri in OUTER_PAGES.items():
        files.append(File.generated(config, uri, abs_src_path=str(path)))
    for page in files.documentation_pages():
        for link in RELATIVE_LINK.findall(page.content_string):
            target = _follow_link(page, link)
            if target.exists() and (uri := _find_uri(target)) not in files.src_uris:
                files.append(File.generated(config, uri, content=_show_source(target)))


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Point links at the site's pages."""
    if page.file.abs_src_path is None:
        return markdown

    def relink(link: re.Match[str]) -> str:
        return os.path.relpath(_find_uri(_follow_link(page.file, link[0])), Path(page.file.src_uri).parent)

    return RELATIVE_LINK.sub(relink, markdown)


def _follow_link(page: File, link: str) -> Path:
    return (Path(page.abs_src_path or "").parent / link).resolve()


def _find_uri(path: Path) -> str:
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return OUTER_PAGES.get(path) or f"source/{path.relative_to(ROOT).as_posix()}.md"


def _show_source(path: Path) -> str:
    """Return a page that shows a file, or each file under a folder."""
    sections = [f"# {path.relative_to(ROOT)}"]
    for file in sorted(path.rglob("*")) or [path]:
        if file.is_file() and "__pycache__" not in file.parts:
            if file != path:
                sections.append(f"## {file.relative_to(path)}")
            sections.append(f"````{file.suffix[1:]}\n{file.read_text()}````")
    return "\n\n".join(sections)
