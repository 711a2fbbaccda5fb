"""For the API reference: show a docstring's doctests as code. Markdown takes >>> for a quote."""

import re
from typing import Any

import griffe


class FenceExamples(griffe.Extension):
    """Put each paragraph that starts with >>> in a fence, unless there is an Examples section."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Griffe calls this for every module, class and function that it loads."""
        if obj.docstring is not None and "Examples\n---" not in obj.docstring.value:
            example = r"(?m)^>>> .*(?:\n.+)*"
            obj.docstring.value = re.sub(example, r"```pycon\n\g<0>\n```", obj.docstring.value)
