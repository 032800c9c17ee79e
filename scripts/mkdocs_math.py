"""A hook for MkDocs that turns the manual's equations into MathML, which needs no script."""

import re

from latex2mathml.converter import convert


def on_page_markdown(markdown: str, **_: object) -> str:
    def as_mathml(block: re.Match[str]) -> str:
        return f'<div style="overflow-x: auto">{convert(block[1], display="block")}</div>'

    return re.sub(r"```math\n(.*?)```", as_mathml, markdown, flags=re.DOTALL)
