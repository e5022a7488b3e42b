"""Connections to a broker. Only this package imports aiomqtt."""

from rto_service.mqtt.session import BrokerError, Incoming, Session, Will, connect, stay_connected

__all__ = ["BrokerError", "Incoming", "Session", "Will", "connect", "stay_connected"]
