"""The `rto` command."""


def main() -> None:
    from rto_service.cli.app import app
    from rto_service.cli.common import run_app

    run_app(app, "rto")
