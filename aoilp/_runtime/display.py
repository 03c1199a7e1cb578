"""Results as tables in a notebook."""

from collections.abc import Iterable, Sequence
from html import escape


def html_table(title: str, rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """Return a table whose first column names the rows."""

    def line(cells: Sequence[object], tag: str) -> str:
        texts = [escape(f"{c:.9g}" if isinstance(c, float) else str(c)) for c in cells]
        rest = "".join(f"<{tag}>{text}</{tag}>" for text in texts[1:])
        return f'<tr><th style="text-align:left">{texts[0]}</th>{rest}</tr>'

    caption = f'<caption style="text-align:left;caption-side:top">{escape(title)}</caption>'
    head = f"<thead>{line(header, 'th')}</thead>" if header else ""
    return f"<table>{caption}{head}<tbody>{''.join(line(r, 'td') for r in rows)}</tbody></table>"
