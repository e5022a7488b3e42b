"""Any problem or reactor as an MQTT plant, on a clock."""
