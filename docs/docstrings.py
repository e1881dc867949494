"""A Griffe extension that prepares our docstrings for the site's reference."""

import re

import griffe

_EXAMPLE = re.compile(r"^>>> .*", re.MULTILINE | re.DOTALL)
_SEVERAL_NAMES = re.compile(r"^    \w+(, \w+)+:", re.MULTILINE)


def fence_example(text: str) -> str:
    """Put the doctest in a fence, since Markdown would read its prompts as quotations."""
    return _EXAMPLE.sub(r"```pycon\n\g<0>\n```", text)


def join_names(text: str) -> str:
    """Keep "y, t:" together, since Griffe would read what follows a space as a type."""
    return _SEVERAL_NAMES.sub(lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"), text)


class PrepareDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = join_names(fence_example(obj.docstring.value))
