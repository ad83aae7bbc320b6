r"""In a table's code, GitHub needs `\|` for a bar. Python-Markdown would show the backslash, so drop it."""

import re
from typing import Any


def on_page_content(content: str, **_: Any) -> str:
    return re.sub(r"<td\b.*?</td>", lambda cell: cell[0].replace(r"\|", "|"), content)
