"""Keeping the numbers on the page in step with its controls, or else marking them as stale.

The browser dims the results whenever they were drawn for other values than the controls show. It
asks for one redraw at a time, and for none while a key or a button is held. If the connection is
lost it disables the page, and reloads it once the server answers.
"""

from collections.abc import Callable, Sequence
from typing import Any

from bokeh import events, models
from bokeh.document import Document

# The delay spares a quick redraw from flickering.
_STALE_STYLE = """
:host(.stale) > * { opacity: 0.25; pointer-events: none; transition: opacity 0s 0.15s }
:host(.stale)::before { content: "Updating…"; position: absolute; font-weight: bold }
"""
# A request and a reply each hold a serial number, and then the values of the controls.
_REQUEST_REDRAWS = """
let isHeld = false
function check() {
  const values = controls.map(control => control.visible ? control.value : null)
  const [answered, ...drawn] = reply.tags
  const isWaiting = request.tags[0] != answered
  const isStale = isWaiting || values.some((value, i) => value !== drawn[i])
  results.css_classes = isStale ? ['stale'] : []
  if (isStale && !isWaiting && !isHeld) request.tags = [answered + 1, ...values]
}
for (const source of [...controls.map(control => control.properties.value), reply.properties.tags])
  source.change.connect(() => queueMicrotask(check))
for (const name of ['keydown', 'pointerdown'])  // An open menu can swallow the release.
  addEventListener(name, event => { isHeld = event.composedPath()[0].localName != 'select' }, true)
for (const name of ['keyup', 'pointerup', 'pointercancel', 'blur'])
  addEventListener(name, () => { isHeld = false; check() })
// The Back button can restore a page without its connection.
addEventListener('pageshow', event => event.persisted && location.reload())
check()
"""
_RELOAD_WHEN_BACK = """
for (const part of document.body.children) Object.assign(part, {inert: true, style: 'opacity: .25'})
document.body.insertAdjacentHTML('beforeend', `<div role="alert" style="position: fixed; top: 0;
  inset-inline: 0; padding: 1em; font: bold 15px sans-serif; color: white; background: #AA3377">
  Not connected, so this page is out of date. It reloads when gridclear explore is back.</div>`)
async function retry() {
  const options = {method: 'HEAD', cache: 'no-store'}
  const answer = await fetch('static/js/bokeh.min.js', options).catch(() => null)
  answer?.ok ? location.reload() : setTimeout(retry, 1000)
}
setTimeout(retry, 1000)
"""


class Redraws:
    """The browser's requests to redraw the `results` for the values of the `controls`.

    `redraw` is called with each control's value, or None for a hidden one. It must lead to a call
    of `finish`, since the browser sends nothing more until then.
    """

    def __init__(
        self,
        document: Document,
        controls: Sequence[models.Widget],
        results: models.Row,
        redraw: Callable[[list[Any]], None],
    ) -> None:
        self._request, self._reply = (models.Div(visible=False, tags=[0]) for _ in range(2))
        self._request.on_change("tags", lambda attr, old, new: redraw(new[1:]))
        results.children += [self._request, self._reply]  # Bokeh syncs only what is in a layout.
        results.update(css_classes=["stale"], stylesheets=[_STALE_STYLE], syncable=False)
        names = {"controls": list(controls), "results": results}
        names |= {"request": self._request, "reply": self._reply}
        document.js_on_event(
            events.DocumentReady, models.CustomJS(args=names, code=_REQUEST_REDRAWS)
        )

    def finish(self, values: Sequence[object]) -> None:
        """Tell the browser the values of the controls that the results are now drawn for."""
        self._reply.tags = [self._request.tags[0], *values]


def reload_after_disconnection(document: Document) -> None:
    """Make a page that loses its server say so, and reload the view that its URL holds."""
    document.js_on_event(events.ConnectionLost, models.CustomJS(code=_RELOAD_WHEN_BACK))
    # From 3.8 Bokeh reconnects by itself, but leaves the page dead if its session has ended.
    if hasattr(document, "config"):
        document.config.update(reconnect_session=False, notify_connection_status=False)
