"""HTML in which every plain string is escaped."""

import base64
import hashlib
import html
import re
from collections.abc import Iterable, Sequence

from rto_service.monitor.assets import asset
from rto_service.monitor.plots import Plots, to_json

MODULES = ("dom.js", "figures.js", "dots.js", "chart.js", "plots.js")
DRAW = """
const { plots, end } = JSON.parse(byId("data").textContent);
new Plots(byId("plots"), { report: true }).show(plots, end, false);
"""


class Html(str):
    """Already escaped."""


def tag(name: str, *children: str, **attributes: str) -> Html:
    """Write `class` as `class_`, and `data-state` as `data_state`."""
    shown = "".join(
        f' {key.strip("_").replace("_", "-")}="{html.escape(value)}"' for key, value in attributes.items()
    )
    inside = "".join(child if isinstance(child, Html) else html.escape(child) for child in children)
    return Html(f"<{name}{shown}>{inside}</{name}>")


def table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    head = tag("tr", *(tag("th", title) for title in titles))
    body = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    return tag("div", tag("table", head, *body), class_="rows") if body else tag("p", "None.", class_="note")


def page(title: str, body: Html, plots: Plots, end: float) -> str:
    """A page that needs no other file, and may load none."""
    ours = re.sub(r"^import .*$|^export ", "", "\n".join(map(asset, MODULES)), flags=re.MULTILINE)
    scripts = [asset("plotly.min.js"), f"(() => {{\n{ours}{DRAW}}})();"]
    hashes = (base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts)
    allowed = " ".join(f"'sha256-{digest}'" for digest in hashes)
    policy = f"default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src {allowed}"
    data = to_json({"plots": plots, "end": end}).decode().replace("<", "\\u003c")
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
            f'<meta http-equiv="content-security-policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            tag("title", title),
            tag("style", Html(asset("page.css") + asset("report.css"))),
            body,
            tag("script", Html(data), id="data", type="application/json"),
            *(tag("script", Html(script)) for script in scripts),
            "</html>\n",
        ]
    )
