"""Convert the TeX formulas of each page to MathML, which browsers draw with no script and no network."""

import html
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.pages import Page

log = get_plugin_logger("formulas")
# What pymdownx.arithmatex makes of $$...$$, a div, and of $...$, a span.
FORMULA = re.compile(r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', re.DOTALL)
# Where latex2mathml departs from TeX: upright Greek capitals, and the spaces in "(-x)", "x; y" and "log x".
TYPOGRAPHY = {
    r"<mi>(&#x003(?:9[1-9A-F]|A\d);)</mi>": r'<mi mathvariant="normal">\1</mi>',
    r"(&#x00028;</mo>)<mo>(?=&#x02212;)": r'\1<mo form="prefix">',
    r"<mi>;</mi>": "<mo>;</mo>",
    r"(<mi>[a-z]{2,}</mi>)(?=<mi\b|<msub)": r'<mrow>\1<mspace width="0.17em"/></mrow>',
}


def on_page_content(content: str, *, page: Page, **_: Any) -> str:
    def to_mathml(match: re.Match[str]) -> str:
        tag, tex = match[1], html.unescape(match[2])
        # latex2mathml knows this environment only by its other name.
        tex = tex.replace("{aligned}", "{align*}")
        mathml = convert(tex, display="block" if tag == "div" else "inline")
        if unknown := re.findall(r"\\[a-zA-Z]+", mathml):
            log.warning(f"{page.file.src_uri}: latex2mathml does not know {', '.join(unknown)}.")
        for pattern, replacement in TYPOGRAPHY.items():
            mathml = re.sub(pattern, replacement, mathml)
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(to_mathml, content)
