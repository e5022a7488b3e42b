"""A broker for trials and demos, from amqtt."""

import logging
import warnings

from rto_service.errors import RunError


async def start_broker(host: str, port: int) -> object:
    """Serves until the process ends, since amqtt's own shutdown can hang. Keep a reference to the result."""
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)
    logging.getLogger("transitions").setLevel(logging.CRITICAL)
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    from amqtt.broker import Broker
    from amqtt.errors import BrokerError

    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{host}:{port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    try:
        await broker.start()
    except BrokerError as error:
        cause = getattr(error.__cause__, "strerror", None) or error
        raise RunError(f"cannot listen on {host}:{port} ({cause}); choose another with --port") from None
    return broker
