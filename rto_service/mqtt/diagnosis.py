"""Why a connection failed, in words that say what to do."""

import socket
import ssl

from aiomqtt import MqttCodeError
from paho.mqtt.client import WebsocketConnectionError

from rto_service.config.broker import Broker

BAD_LOGIN = (
    134,
    135,
)  # "bad user name or password" and "not authorized"; Mosquitto sends the second for both


def explain(error: Exception, broker: Broker) -> str:
    match error:
        case MqttCodeError(rc=code) if code in BAD_LOGIN:
            if broker.username is None:
                return f"{broker} is not open to anonymous users; set a user name and password"
            return f"{broker} refused the login of {broker.username!r}: wrong user name or password"
        case ssl.SSLCertVerificationError():
            return (
                f"the certificate of {broker} is not trusted ({error.verify_message}); "
                "set ca_file to the CA that signed it, and use the host name that it was issued for"
            )
        case ConnectionRefusedError():
            return f"no broker at {broker} (connection refused); is it running? `rto broker` starts one"
        case socket.gaierror() | UnicodeError():
            return f"cannot find the broker's host {broker.host!r}"
        case TimeoutError():
            return f"no answer from the broker at {broker}; check the address, the scheme and any firewall"
        case WebsocketConnectionError():
            return f"{broker} does not speak MQTT over websockets; check the port and the path"
        case ssl.SSLError() | ConnectionResetError() if broker.tls:
            return f"the TLS handshake with {broker} failed ({error}); is this its TLS port?"
        case OSError():
            return f"cannot reach the broker at {broker}: {error.strerror or error}"
    hint = (
        "does it want a client certificate (cert_file)?" if broker.tls else "does it want TLS or websockets?"
    )
    return f"{broker} closed the connection at once; {hint}"
