"""MkDocs hooks that turn the repository's Markdown into the site, with nothing written twice.

The pages link to each other as they lie in the repository. On the site, the README is the home
page, each script of the gallery is a page, and each notebook is a file to download.
"""

import html
import pathlib
import re

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = pathlib.Path(__file__).parents[1]
# From the start of a link in the repository to that on the site.
_LINKS = {
    r"\]\(docs/": "](",
    r"\]\(\.\./README\.md": "](index.md",
    r"\]\(\.\./(experiments/gallery/\w+)\.py": r"](\1.md",
    r"\]\(\.\./experiments/": "](experiments/",
}
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    for notebook in ROOT.glob("experiments/notebooks/*.ipynb"):
        name = notebook.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(notebook)))
    for script in ROOT.glob("experiments/gallery/[!_]*.py"):
        name = script.relative_to(ROOT).with_suffix(".md").as_posix()
        text = f"# {script.name}\n\n```python\n{script.read_text('utf-8')}```\n"
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    for in_repository, on_site in _LINKS.items():
        markdown = re.sub(in_repository, on_site, markdown)
    return markdown


def on_page_content(content: str, **_: object) -> str:
    """Typeset each formula as MathML, which a browser draws with no script from another host."""

    def typeset(formula: re.Match[str]) -> str:
        display = "block" if formula[1] == "div" else "inline"
        return convert(html.unescape(formula[2]), display=display)

    return _FORMULA.sub(typeset, content)
