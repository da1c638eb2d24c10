"""Rows of strings as plain text and as HTML."""

from collections.abc import Sequence
from html import escape
from typing import TypeAlias

Rows: TypeAlias = Sequence[Sequence[str]]


def text(rows: Rows, numeric: Sequence[int] = ()) -> str:
    """Lay the rows out in columns, of which those listed as `numeric` are aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if index in numeric else cell.ljust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def html(rows: Rows, caption: str, header: bool = True) -> str:
    """Return the rows as an HTML table. With `header`, the first row names the columns."""
    lines = [f'<caption style="text-align: left">{escape(caption)}</caption>']
    for index, row in enumerate(rows):
        tag = "th" if header and index == 0 else "td"
        cells = (f'<{tag} style="text-align: left">{escape(cell)}</{tag}>' for cell in row)
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return f"<table>{''.join(lines)}</table>"


def counted(count: int, noun: str) -> str:
    """Return the count with its noun, in the singular or the plural."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
