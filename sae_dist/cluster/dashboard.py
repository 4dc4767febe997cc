"""A local scheduler's dashboard, started when someone first opens it.

Importing Bokeh takes half a second, and most runs are never watched.
"""

from typing import Any

from distributed import Scheduler
from tornado.web import Application


class _Starter(Application):
    """Stands in for the dashboard among the applications of the scheduler's web server."""

    def __init__(self, scheduler: Scheduler) -> None:
        super().__init__()
        self._scheduler = scheduler

    def find_handler(self, request: Any, **options: Any) -> Any:
        from distributed.dashboard.scheduler import connect

        scheduler, server = self._scheduler, self._scheduler.http_application
        server.applications = [each for each in server.applications if each is not self]
        connect(server, scheduler.http_server, scheduler)
        return server.find_handler(request, **options)


def serve_on_request(scheduler: Scheduler) -> None:
    scheduler.http_application.add_application(_Starter(scheduler))
