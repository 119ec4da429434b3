"""One self-contained HTML page, and its parts. Every piece of text is escaped here."""

import base64
import io
import os
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from msmjax._base.writing import atomically
from msmjax._results.saving import visible, with_visible_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.4rem; }
img, svg { display: block; max-width: 100%; height: auto; margin: 1rem auto; }
.table, details > div { overflow-x: auto; }
table { border-collapse: collapse; margin: .8rem 0; font-size: 13.5px;
        font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .6rem; text-align: right; border-bottom: 1px solid #e4e4e4; }
.table th, .table td { white-space: nowrap; }
thead th { border-bottom: 1px solid #777; }
summary { cursor: pointer; color: #0060a0; }
pre { background: #f4f4f4; padding: .7rem; white-space: pre-wrap; overflow-wrap: anywhere; }
.caution { border-left: 4px solid #e69f00; background: #fff8e8; padding: .3rem .7rem; }
@media print { img, svg, tr { break-inside: avoid; } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def tagged(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text)}</{tag.split()[0]}>"


def bullets(items: Sequence[str]) -> str:
    return f"<ul>{''.join(tagged('li', item) for item in items)}</ul>"


def table(frame: pd.DataFrame) -> str:
    frame = frame.rename_axis(columns=None)
    text = frame.to_html(index=False, border=0, na_rep="–", float_format="{:.3f}".format)
    return f'<div class="table">{text}</div>'


def folded(summary: str, *parts: str) -> str:
    return f"<details>{tagged('summary', summary)}{''.join(parts)}</details>"


def picture(figure: "Figure", description: str) -> str:
    from matplotlib import pyplot

    image = io.BytesIO()
    with_visible_labels(figure).savefig(image, format="png", dpi=140)
    width = round(90 * figure.get_figwidth())
    pyplot.close(figure)
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{escape(description)}" width="{width}" src="data:image/png;base64,{data}">'


class Report:
    """A page that needs no other file and runs no script.

    Attributes:
        title: its heading.
        cautions: the warnings that its analyses gave, which the page shows where they apply.
    """

    def __init__(self, title: str, parts: Sequence[str], cautions: Sequence[str]) -> None:
        self.title, self.cautions, self._parts = title, tuple(cautions), parts

    def to_html(self) -> str:
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            f"{tagged('title', visible(self.title))}<style>{_STYLE}</style>"
        )
        body = visible("\n".join([tagged("h1", self.title), *self._parts]))
        return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>{body}</body></html>\n'

    def save(self, path: str | os.PathLike[str]) -> None:
        """The file appears whole or not at all."""
        with atomically(Path(path)) as scratch:
            scratch.write_text(self.to_html(), encoding="utf-8")

    def __repr__(self) -> str:
        return f"Report {self.title!r} with {len(self.cautions)} cautions; save() writes it."

    def _repr_html_(self) -> str:
        # A frame keeps the page's style out of the notebook.
        return f'<iframe srcdoc="{escape(self.to_html())}" width="100%" height="800"></iframe>'
