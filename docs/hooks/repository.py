"""A MkDocs hook that adds the files outside docs/ to the site.

Every page links by paths in the repository, so that its links work on a code host. This hook gives each
linked file a place in the site, and rewrites the links to match. A source file becomes a page, since a
browser would otherwise download it.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
LANGUAGES = {".py": "python", ".toml": "toml", ".yml": "yaml", ".cff": "yaml"}
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


def site_path(path):
    """Return the place in the site of a file in the repository."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    if Path(path).suffix in LANGUAGES:
        return f"files/{path}.md"
    return PAGES.get(path, f"files/{path}")


def repository_path(page):
    """Return the path in the repository of a page of the site."""
    return next((path for path, name in PAGES.items() if name == page.src_uri), f"docs/{page.src_uri}")


def target(page, link):
    """Return the path in the repository to which a page's link leads."""
    return posixpath.normpath(posixpath.join(posixpath.dirname(repository_path(page)), link))


def site_file(path, config):
    """Return the site's copy of a file in the repository."""
    if language := LANGUAGES.get(Path(path).suffix):
        page = f"# `{path}`\n\n````{language}\n{(ROOT / path).read_text(encoding='utf-8')}````\n"
        return File.generated(config, site_path(path), content=page, inclusion=InclusionLevel.NOT_IN_NAV)
    return File.generated(config, site_path(path), abs_src_path=str(ROOT / path))


def on_files(files, config):
    for path in PAGES:
        files.append(site_file(path, config))
    for page in files.documentation_pages():
        for link in RELATIVE_LINK.findall(page.content_string):
            path = target(page, link)
            if (ROOT / path).is_file() and files.get_file_from_path(site_path(path)) is None:
                files.append(site_file(path, config))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri.startswith("files/"):
        return markdown
    folder = posixpath.dirname(page.file.src_uri) or "."
    return RELATIVE_LINK.sub(
        lambda link: posixpath.relpath(site_path(target(page.file, link[0])), folder), markdown
    )
