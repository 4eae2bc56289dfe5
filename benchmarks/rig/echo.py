"""`adalloc api` with one more route, which sends back the body that it is given."""

from starlette.responses import Response
from starlette.routing import Route

from adalloc.api import service
from adalloc.monitor.health import Health
from adalloc.monitor.logs import set_up_logs
from adalloc.settings import load_settings


async def echo(request):
    return Response(await request.body(), media_type="application/json")


if __name__ == "__main__":
    settings, health = load_settings(), Health()
    health.stop_on_signals()
    set_up_logs(settings)
    service.serve(settings, health, [Route("/echo", echo, methods=["POST"])])
