"""The terminal view, the dashboard and the report. They read MQTT or the history, never the service."""
