"""One self-contained HTML page. Every piece of text is escaped here, and nowhere else."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #22262b; background: white; max-width: 1210px; margin: 2em auto;
  padding: 0 1.5em; overflow-wrap: anywhere }
h1 { font-size: 1.6em; margin-bottom: .3em }
h2 { font-size: 1.2em; margin: 1.8em 0 .3em; border-top: 1px solid #d5d8db; padding-top: .8em }
p { max-width: 62em; margin: .3em 0 .8em }
nav a { color: #0b6fb0; margin-right: 1em; display: inline-block }
img { display: block; max-width: 100%; margin: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .8em 0 }
th, td { padding: .1em 1.4em .1em 0; text-align: left; vertical-align: top }
td:first-child { white-space: nowrap; font-weight: 600 }
thead th { border-bottom: 1px solid #70757b; overflow-wrap: normal }
.numbers :is(td, th) + * { text-align: right }
.numbers tbody tr:nth-child(even) { background: #f4f5f6 }
.verdict { background: #eef5fa; border-left: 4px solid #0b6fb0; padding: .4em .9em; margin: .8em 0 }
.verdict p { margin: .3em 0 }
.warning { background: #fff4dd; border-left: 4px solid #e69500; padding: .5em .9em }
@media print { section { break-inside: avoid } nav { display: none } }
"""


class Table(NamedTuple):
    """Columns of numbers under a header, or without one, facts with their labels."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


class Section(NamedTuple):
    """`name` is its anchor. `body` is a PNG, a table, or None if the text is all."""

    name: str
    title: str
    text: str
    body: bytes | Table | None = None


class Plate(NamedTuple):
    """A figure and its caption, or no figure and the reason. `name` is also that of its file."""

    name: str
    title: str
    text: str
    figure: Figure | None = None


def model_section(text: str, table: Table | None = None) -> Section:
    """A part of the section on what a solve changed in the sky model and the beam."""
    return Section("refinement", "Refined model", text, table)


def value_with_error(value: float, error: float | None) -> str:
    """A factor and its uncertainty, which is None if it was not solved for."""
    return "held fixed" if error is None else f"{value:.4f} ± {error:.4f}"


def page(
    title: str, answers: Mapping[str, str], warnings: Sequence[str], facts: Table, sections: Sequence[Section]
) -> str:
    """The page, which opens with those questions and `answers`. It has no scripts and refers to no other file."""
    links = " ".join(f'<a href="#{escape(section.name)}">{escape(section.title)}</a>' for section in sections)
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{_CSS}</style>\n</head>\n<body>\n<h1>{escape(title)}</h1>",
        '<div class="verdict">',
        *(f"<p><b>{escape(question)}</b> {escape(answer)}</p>" for question, answer in answers.items()),
        "</div>",
        *(f'<p class="warning"><b>Warning:</b> {escape(warning)}</p>' for warning in warnings),
        _table(facts),
        f"<nav>{links}</nav>",
        *map(_section, sections),
        "</body>\n</html>\n",
    ]
    return "\n".join(lines).encode(errors="replace").decode()  # a path need not be valid Unicode


def _section(section: Section) -> str:
    name, title, text = map(escape, section[:3])  # type: ignore[type-var]
    body = _table(section.body) if isinstance(section.body, Table) else ""
    if isinstance(section.body, bytes):
        body = f'<img alt="{title}" src="data:image/png;base64,{base64.b64encode(section.body).decode()}">'
    return f'<section id="{name}">\n<h2>{title}</h2>\n<p>{text}</p>\n{body}\n</section>'


def _table(table: Table) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    head = f'<table class="numbers">\n<thead>{row("th", table.header)}</thead>' if table.header else "<table>"
    return f"{head}\n<tbody>\n{''.join(row('td', cells) for cells in table.rows)}</tbody>\n</table>"
