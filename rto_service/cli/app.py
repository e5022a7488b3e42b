"""The commands of `rto`. Each imports what it needs when it runs, so that --help is quick."""

from rto_service.cli import broker, check, ctl, demo, export, init, monitors, run
from rto_service.cli.common import new_app

app = new_app("Track a live plant's optimum over MQTT.\n\nExample: rto demo")
for command in (
    demo.demo,
    init.init,
    check.check,
    run.run,
    monitors.watch,
    monitors.dashboard,
    ctl.ctl,
    export.export,
    monitors.report,
    broker.broker,
):
    app.command()(command)
