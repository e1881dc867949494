"""A Griffe extension that shows the example at the end of a docstring as code on the site."""

import re

import griffe

_EXAMPLE = re.compile(r"^>>> .*", re.MULTILINE | re.DOTALL)


class FenceExamples(griffe.Extension):
    """Puts each doctest in a fence, since Markdown would read its prompts as quotations."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
