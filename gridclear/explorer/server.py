"""The explorer's web server, which answers only this machine.

Bokeh's scripts are served from here too, so the page works offline.
"""

import io
import socket
import webbrowser
from collections.abc import Callable
from contextlib import suppress

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.document import Document
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.settings import settings
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPMessageDelegate, HTTPServerRequest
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
_LOCAL_HOSTS = (_LOOPBACK, "localhost")
_USUAL_PORTS = range(5606, 5616)  # Taking the first that is free keeps bookmarks working.


class _LocalApplication(BokehTornado):
    """A Bokeh application that refuses requests for other hosts, or from other sites' pages.

    This stops a web page from reading the cube. Any port is accepted, since a tunnel may change it.
    """

    def find_handler(self, request: HTTPServerRequest, **options: object) -> HTTPMessageDelegate:
        """Route a local request as usual, and answer any other with 403 Forbidden."""
        origin = f"http://{request.host}"
        if request.host_name in _LOCAL_HOSTS and request.headers.get("Origin", origin) == origin:
            return super().find_handler(request, **options)
        return self.get_handler_delegate(request, ErrorHandler, {"status_code": 403})


class _DownloadHandler(RequestHandler):
    """Serves the rows or the gap statistics of the slice that the URL describes, as CSV."""

    def initialize(self, initial: ViewState) -> None:
        self._initial = initial

    async def get(self, file: str) -> None:
        """Send the file a batch at a time. A thread reads each, so that pages stay responsive."""
        has_started = False
        try:
            state = self._initial.with_arguments(self.request.arguments)
            batches = state.rows() if file == "slice" else filter(None, [state.statistics()])
            self.set_header("Content-Type", "text/csv; charset=utf-8")
            while batch := await IOLoop.current().run_in_executor(None, next, batches, None):
                write_csv([batch], text := io.StringIO(), has_header=not has_started)
                self.write(text.getvalue())
                has_started = True
                await self.flush()
        except (CubeError, InputError, StreamClosedError) as error:
            if has_started:  # Break the connection, or the browser would keep a partial file.
                self.detach().close()
                return
            self.set_status(400)
            self.set_header("Content-Type", "text/plain; charset=utf-8")
            self.write(str(error))


def _listen(port: int | None) -> list[socket.socket]:
    """Return sockets that listen on a port, or for None on a usual one, or else on any."""
    if port is None:
        for usual in _USUAL_PORTS:
            with suppress(OSError):
                return bind_sockets(usual, _LOOPBACK)
        port = 0
    if not 0 <= port <= 65_535:
        raise InputError(f"There is no port {port}. Use 1 to 65535, or leave it out.")
    try:
        return bind_sockets(port, _LOOPBACK)
    except OSError as error:
        raise OSError(f"Cannot use port {port}: {error.strerror}. Choose another --port.") from None


def serve(
    view: View, title: str, port: int | None, *, announce: Callable[[str], None], open_browser: bool
) -> None:
    """Serve the explorer for a view until interrupted.

    Port None means the usual port if that is free, and 0 any free port. `announce` is called with
    the URL once the server is ready.
    """
    sockets = _listen(port)
    url = f"http://{_LOOPBACK}:{sockets[0].getsockname()[1]}/"
    initial = ViewState.initial(view)

    def build_page(document: Document) -> None:
        Page(document, initial, title, document.session_context.request.arguments)

    settings.resources = "server"
    # A first page that nobody sees compiles the kernels now, and not while a visitor waits.
    Page(Document(), initial, title, {})
    application = _LocalApplication(
        Application(FunctionHandler(build_page)),
        extra_websocket_origins=list(_LOCAL_HOSTS),
        extra_patterns=[(r"/(slice|gap_stats)\.csv", _DownloadHandler, {"initial": initial})],
    )
    http = HTTPServer(application)
    http.add_sockets(sockets)
    loop = IOLoop.current()
    BaseServer(loop, application, http).start()
    announce(url)
    if open_browser:
        loop.run_in_executor(None, webbrowser.open, url)
    loop.start()
