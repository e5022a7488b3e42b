"""The commands of `rto`. Each imports what it needs when it runs, so that --help is quick."""

from rto_service.cli import broker
from rto_service.cli.common import new_app

app = new_app("Track a live plant's optimum over MQTT.\n\nExample: rto demo")
app.callback()(lambda: None)
app.command()(broker.broker)
