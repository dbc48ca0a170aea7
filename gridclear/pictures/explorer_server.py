"""Serving the explorer to this machine alone. Bokeh serves its own scripts, so it works offline."""

import webbrowser
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.settings import settings
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets

from gridclear.engine.sources import View
from gridclear.errors import InputError
from gridclear.pictures.explorer import Explorer
from gridclear.pictures.slices import fix_at_middles, solve_cell

_LOOPBACK = "127.0.0.1"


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

    def build_page(document: Any) -> None:
        document.title = "gridclear explorer"
        document.add_root(Explorer(view, title).layout)

    settings.resources = "server"
    # Compile the kernels now, and not while a visitor waits.
    Explorer(view, title)
    with suppress(InputError):
        solve_cell(fix_at_middles(view, view.axes))
    application = BokehTornado(
        Application(FunctionHandler(build_page)),
        extra_websocket_origins=[f"{_LOOPBACK}:{port}", f"localhost:{port}"],
    )
    http = HTTPServer(application)
    http.add_sockets(sockets)
    loop = IOLoop.current()
    BaseServer(loop, application, http).start()
    announce(f"http://{_LOOPBACK}:{port}/")
    if open_browser:
        loop.run_in_executor(None, webbrowser.open, f"http://{_LOOPBACK}:{port}/")
    loop.start()
