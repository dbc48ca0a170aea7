"""Serving the explorer to this machine alone. Bokeh serves its own scripts, so it works offline."""

import io
import webbrowser
from collections.abc import Callable
from typing import Any

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.document import Document
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.settings import settings
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop
from tornado.iostream import StreamClosedError
from tornado.netutil import bind_sockets
from tornado.web import ErrorHandler, RequestHandler

from gridclear.errors import CubeError, InputError
from gridclear.explorer.page import Page
from gridclear.explorer.state import ViewState
from gridclear.io.writing.text import write_csv
from gridclear.sources.base import View

_LOOPBACK = "127.0.0.1"
_OWN_NAMES = (_LOOPBACK, "localhost")


class _LocalSite(BokehTornado):
    """Any port will do, since a tunnel may change it. No other site's page gets an answer."""

    def find_handler(self, request: Any, **options: Any) -> Any:
        own = f"http://{request.host}"
        if request.host_name in _OWN_NAMES and request.headers.get("Origin", own) == own:
            return super().find_handler(request, **options)
        return self.get_handler_delegate(request, ErrorHandler, {"status_code": 403})


class _Download(RequestHandler):
    """The rows or the statistics of the slice in the address, a batch at a time."""

    def initialize(self, opening: ViewState) -> None:
        self._opening = opening

    async def get(self, file: str) -> None:
        is_begun = False
        try:
            sight = self._opening.following(self.request.arguments)
            batches = sight.rows() if file == "slice" else filter(None, [sight.statistics()])
            self.set_header("Content-Type", "text/csv; charset=utf-8")
            while batch := await IOLoop.current().run_in_executor(None, next, batches, None):
                write_csv([batch], text := io.StringIO(), has_header=not is_begun)
                self.write(text.getvalue())
                is_begun = True
                await self.flush()
        except (CubeError, InputError, StreamClosedError) as error:
            if is_begun:  # so that the browser does not take a part for the whole
                self.detach().close()
                return
            self.set_status(400)
            self.set_header("Content-Type", "text/plain; charset=utf-8")
            self.write(str(error))


def serve(
    view: View, title: str, port: int, *, announce: Callable[[str], None], open_browser: bool
) -> None:
    """Serve until interrupted."""
    if not 0 <= port <= 65_535:
        raise InputError(f"There is no port {port}. Use 1 to 65535, or leave it out.")
    try:
        sockets = bind_sockets(port, _LOOPBACK)
    except OSError as error:
        raise OSError(f"Cannot use port {port}: {error.strerror}. Choose another --port.") from None
    port = sockets[0].getsockname()[1]

    opening = ViewState.opening(view)

    def build_page(document: Any) -> None:
        Page(document, opening, title, document.session_context.request.arguments)

    settings.resources = "server"
    Page(Document(), opening, title, {})  # compiles the kernels now, and not while a visitor waits
    application = _LocalSite(
        Application(FunctionHandler(build_page)),
        extra_websocket_origins=list(_OWN_NAMES),
        extra_patterns=[(r"/(slice|gap_stats)\.csv", _Download, {"opening": opening})],
    )
    http = HTTPServer(application)
    http.add_sockets(sockets)
    loop = IOLoop.current()
    BaseServer(loop, application, http).start()
    announce(f"http://{_LOOPBACK}:{port}/")
    if open_browser:
        loop.run_in_executor(None, webbrowser.open, f"http://{_LOOPBACK}:{port}/")
    loop.start()
