"""The files that the dashboard serves and the report embeds."""

from importlib.resources import files


def asset(name: str) -> str:
    folder = files("plotly") / "package_data" if name == "plotly.min.js" else files(__package__) / "static"
    return (folder / name).read_text(encoding="utf-8")


def asset_names() -> list[str]:
    return ["plotly.min.js", *(file.name for file in (files(__package__) / "static").iterdir())]
