"""HTML elements. Every text is escaped here, so nothing from a user's file becomes markup."""

import base64
from collections.abc import Sequence
from html import escape

import pandas as pd

#: At the end of a table's cell, these mark a significant difference, and give the cell a colour.
BETTER_MARK, WORSE_MARK = "▲", "▼"
_MARKS = {BETTER_MARK: "better", WORSE_MARK: "worse"}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem } h2 { font-size: 1.25rem; margin: 2.2rem 0 .5rem }
#recommendation { background: #f0f6fb; border-left: 4px solid #0072b2; padding: 1rem 1.25rem }
#recommendation h2 { margin-top: 0 }
pre { background: #fff; border: 1px solid #d5dde5; padding: .5rem .75rem; margin: .4rem 0;
  white-space: pre-wrap; font-size: .9rem }
pre span { display: inline-block; overflow-wrap: anywhere }
.caution { background: #fff4dd; border-left: 4px solid #e69f00; padding: .5rem .75rem }
.note, figcaption { color: #55606e; font-size: .9rem }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .65rem; text-align: right; border-bottom: 1px solid #e2e7ec }
td, tbody th { white-space: nowrap } th:first-child { text-align: left }
thead th { border-bottom: 2px solid #aab4bf; vertical-align: bottom } tbody th { font-weight: 500 }
tr.marked { background: #f0f6fb } tr.marked th { font-weight: 700 }
td.better { background: #d6e9f6 } td.worse { background: #fbdcc6 }
tbody th, thead th:first-child { position: sticky; left: 0; background: #fff }
tr.marked th { background: #f0f6fb }
.beside { display: flex; flex-wrap: wrap; gap: 0 2.5rem } .beside > * { min-width: 0 }
h3 { font-size: 1rem; margin: .8rem 0 .2rem }
figure { margin: 1.25rem 0 }
img { max-width: 100%; height: auto; vertical-align: top; margin-bottom: .5rem }
@media (max-width: 30rem) { th, td { padding: .3rem .3rem } table { font-size: .8rem }
  #recommendation { padding: .75rem } ul { padding-left: 1.2rem } }
summary { cursor: pointer; color: #0072b2; margin: .5rem 0 }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Html(str):
    """Text that is markup already."""


def element(tag: str, *content: str, **attrs: object) -> Html:
    """A tag around ``content``, of which all but ``Html`` is escaped."""
    inner = "".join(part if isinstance(part, Html) else escape(part) for part in content)
    return Html(f"<{tag}{_attributes(attrs)}>{inner}</{tag}>\n")


def _attributes(attrs: dict[str, object]) -> str:
    return "".join(f' {name.rstrip("_")}="{escape(str(v))}"' for name, v in attrs.items() if v)


def table(frame: pd.DataFrame, corner: str, *, marked: str | None = None) -> Html:
    """A table of texts, in which the row called ``marked`` stands out."""
    head = element("tr", *(element("th", str(name), scope="col") for name in (corner, *frame)))
    rows = [
        element(
            "tr",
            element("th", str(name), scope="row"),
            *(element("td", str(cell), class_=_MARKS.get(str(cell)[-1:])) for cell in cells),
            class_="marked" if name == marked else None,
        )
        for name, *cells in frame.itertuples()
    ]
    whole = element("table", element("thead", head), element("tbody", *rows))
    return element("div", whole, class_="scroll")


def figure(panels: Sequence[tuple[bytes, int, str]], caption: str) -> Html:
    """Pictures that are stored in the page, as (PNG, width, text). They wrap on a narrow screen."""
    images = []
    for png, width, text in panels:
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        images.append(Html(f"<img{_attributes({'src': source, 'width': width, 'alt': text})}>"))
    return element("figure", *images, element("figcaption", caption))


def document(title: str, *body: str) -> str:
    """A whole page, which may load nothing from elsewhere."""
    head = element(
        "head",
        Html('<meta charset="utf-8">\n'),
        Html('<meta name="viewport" content="width=device-width, initial-scale=1">\n'),
        Html(f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'),
        element("title", title),
        element("style", Html(_STYLE)),
    )
    main = element("body", element("h1", title), *body)
    return "<!DOCTYPE html>\n" + element("html", head, main, lang="en-GB")
