"""Tables as text and as HTML, and progress bars."""

import html
from collections.abc import Sequence
from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:
    from tqdm import tqdm

_BAR_DELAY = 3.0  # Seconds of work before a bar appears that nobody asked for.

Rows = Sequence[Sequence[object]]


def text_table(header: Sequence[str], rows: Rows) -> str:
    cells = [[str(cell) for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def html_table(caption: str, header: Sequence[str], rows: Rows) -> str:
    def line(tag: str, row: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(c))}</{tag}>" for c in row) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    return (
        f"<table><caption>{html.escape(caption)}</caption>"
        f"<thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"
    )


def bar(
    description: str, total: int | None, show: bool | None = True, done: int = 0
) -> "tqdm[NoReturn]":
    """A progress bar for terminals and notebooks. With `show=None`, only long work shows it."""
    from tqdm.auto import tqdm

    delayed = show is None
    return tqdm(
        desc=description,
        total=total,
        initial=done,
        disable=not (show or delayed),
        delay=_BAR_DELAY * delayed,
    )
