"""A report as one HTML page that needs no network."""

import json
from dataclasses import asdict
from html import escape
from importlib.resources import files
from itertools import cycle
from string import Template

from plotly.offline import get_plotlyjs

from simulators.bench import ours, peers
from simulators.bench.report import Cell, Chart, Mean, Report, Table, is_numeric, number, text

# The usual contenders look the same on every page.
COLOURS = {
    ours.TRACK: "#0072b2",
    ours.TRACK_BEST_RECENT: "#56b4e9",
    ours.PREDICT: "#d55e00",
    ours.PREDICT_LOCAL: "#e69f00",
    peers.RANDOM: "#8a8f98",
}
OTHER_COLOURS = ("#009e73", "#cc79a7", "#6f4e9c", "#8c6d31", "#1c2430", "#9ab800", "#b5173a")
LONG_TABLE = 40  # rows; a longer one starts folded


def render(report: Report, origin: list[str]) -> str:
    names = dict.fromkeys(name for chart in report.charts for panel in chart.panels for name in panel.series)
    others = cycle(OTHER_COLOURS)
    colours = {name: COLOURS.get(name) or next(others) for name in names}
    tables = [table for table in report.tables if table.on_page]
    sections = [
        *(_table(table) for table in tables if table.in_terminal),
        *(_chart(index, chart, colours) for index, chart in enumerate(report.charts)),
        *(_table(table) for table in tables if not table.in_terminal),
    ]
    data = {"charts": [asdict(chart) for chart in report.charts], "colours": colours}
    return Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8")).substitute(
        title=escape(report.title),
        method=escape(report.method),
        command=escape(origin[0]),
        machine=escape(origin[1]),
        sections="\n".join(sections),
        plotly=get_plotlyjs() if report.charts else "",
        data=json.dumps(data, default=list).replace("<", "\\u003c"),
    )


def _table(table: Table) -> str:
    kinds = ["figure" if is_numeric(table, i) else "words" for i in range(len(table.columns))]
    head = "".join(
        f'<th class="{kind}">{escape(name).replace(":", ":<wbr>")}</th>'
        for name, kind in zip(table.columns, kinds, strict=True)
    )
    body = "".join(f"<tr>{''.join(map(_cell, row, kinds))}</tr>" for row in table.rows)
    grid = f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
    if len(table.rows) > LONG_TABLE:
        grid = f"<details><summary>{len(table.rows)} rows</summary>{grid}</details>"
    return f'<section><h2>{escape(table.title)}</h2><p class="note">{escape(table.note)}</p>{grid}</section>'


def _cell(cell: Cell, kind: str) -> str:
    if not isinstance(cell, Mean):
        return f'<td class="{kind}">{escape(text(cell))}</td>'
    error = "" if cell.standard_error is None else f" <small>± {number(cell.standard_error, 2)}</small>"
    return f'<td class="{kind}{" best" if cell.best else ""}">{text(cell)}{error}</td>'


def _chart(index: int, chart: Chart, colours: dict[str, str]) -> str:
    names = dict.fromkeys(name for panel in chart.panels for name in panel.series)
    legend = "".join(f'<span><i style="background:{colours[n]}"></i>{escape(n)}</span>' for n in names)
    panels = "".join(
        f'<figure><figcaption>{escape(panel.title)}</figcaption><div id="panel-{index}-{at}"></div></figure>'
        for at, panel in enumerate(chart.panels)
    )
    return (
        f'<section><h2>{escape(chart.title)}</h2><p class="note">{escape(chart.note)}</p>'
        f'<div class="legend">{legend}</div><div class="panels">{panels}</div></section>'
    )
