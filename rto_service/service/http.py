"""/healthz and /metrics."""

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from rto_service.protocol import State
from rto_service.service.metrics import Metrics


def http_app(metrics: Metrics) -> Starlette:
    async def healthz(_: Request) -> Response:
        """Unhealthy only when no loop can run: a restart mends no plant, and stops the other loops."""
        states = {name: "failed" if loop.failure else loop.state for name, loop in metrics.loops.items()}
        ok = any(state not in ("failed", State.LOST) for state in states.values())
        return JSONResponse({"ok": ok, "loops": states}, status_code=200 if ok else 503)

    async def exposition(_: Request) -> Response:
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    return Starlette(routes=[Route("/healthz", healthz), Route("/metrics", exposition)])
