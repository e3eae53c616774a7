"""The routes, on aiohttp. One thread does all the computing, so that the loop stays free to listen."""

import asyncio
import contextlib
import ipaddress
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.resources import files
from typing import Any

from aiohttp import web

from coupledrom._files import to_json
from coupledrom.serving.answers import MODEL, SUPPORT, Answers
from coupledrom.serving.what_if import WhatIf
from coupledrom.surrogate import Surrogate

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
PAGE = {
    "/": ("index.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def run(surrogate: Surrogate, title: str, host: str, port: int) -> None:
    """Serve `surrogate` until an interrupt."""
    if not 0 <= port < 2**16 or not host:
        raise ValueError("--port must lie between 0 and 65535, and --host must be an address, such as 127.0.0.1.")
    with ThreadPoolExecutor(1) as worker, contextlib.suppress(KeyboardInterrupt):
        asyncio.run(_listen(surrogate, title, host, port, worker))


async def _listen(surrogate: Surrogate, title: str, host: str, port: int, worker: ThreadPoolExecutor) -> None:
    answers, is_local = Answers(surrogate), _is_loopback(host)
    app = web.Application(client_max_size=answers.most_bytes, middlewares=[_refusals(is_local, answers.most_bytes)])
    app.add_routes(_routes(answers, WhatIf(surrogate, title), worker))
    await (runner := web.AppRunner(app, access_log=None, shutdown_timeout=2)).setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise ValueError(f"Cannot listen on {host}, port {port}: {error}. Give another --port or --host.") from None
        url = f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}"
        users = "any user of this machine" if is_local else "anyone who can reach this address"
        print(
            f"Serving on {url} until Ctrl-C. Open that in a browser, or ask UM-Bridge for the model {MODEL!r}.\n"
            f"There is no authentication, so {users} can use the surrogate.\n"
            f"A request may have {answers.most_rows:,} inputs and {answers.most_bytes / 2**20:.0f} MB.",
            flush=True,
        )
        await asyncio.Event().wait()
    finally:
        await runner.cleanup()


def _routes(answers: Answers, what_if: WhatIf, worker: ThreadPoolExecutor) -> list[web.RouteDef]:
    def computed(function: Callable[[Any], Any], kind: str = "application/json") -> Handler:
        """The handler that gives `function` a request's body, or that of a GET its query."""

        def answer(given: Any) -> bytes:
            return found if isinstance(found := function(given), bytes) else to_json(found).encode()

        async def handler(request: web.Request) -> web.Response:
            given = await request.read() if request.method == "POST" else dict(request.query)
            body = await asyncio.get_running_loop().run_in_executor(worker, answer, given)
            return web.Response(body=body, content_type=kind, charset="utf-8", headers=HEADERS)

        return handler

    def fixed(value: Any, kind: str = "application/json") -> Handler:
        return computed(lambda _: value, kind)

    functions = ("ModelInfo", "InputSizes", "OutputSizes", *SUPPORT)
    return [
        *(
            web.get(path, fixed((files(__package__) / "page" / name).read_bytes(), kind))
            for path, (name, kind) in PAGE.items()
        ),
        web.get("/controls", fixed(what_if.controls())),
        web.get("/view", computed(what_if.view)),
        web.get("/setting.csv", computed(what_if.table, "text/csv")),
        web.get("/about", fixed(answers.about())),
        web.post("/predict", computed(answers.predict)),
        web.get("/Info", fixed({"protocolVersion": 1.0, "models": [MODEL]})),
        *(web.post(f"/{name}", computed(partial(answers.bridge, name))) for name in functions),
    ]


def _refusals(is_local: bool, most_bytes: int) -> Any:
    """The middleware that gives every refusal the form of UM-Bridge's errors."""
    reasons = {404: "There is no such path.", 413: f"A request may have {most_bytes:,} bytes. Split it."}

    def refusal(status: int, kind: str, message: str) -> web.Response:
        return web.json_response({"error": {"type": kind, "message": message}}, status=status, headers=HEADERS)

    @web.middleware
    async def middleware(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            # A site could point its own name at this machine, and then read the answers through a visitor's browser.
            if is_local and not _is_loopback(request.url.host or ""):
                return refusal(403, "Forbidden", "Ask for localhost, or start the server with another --host.")
            return await handler(request)
        except ValueError as error:
            kind = getattr(error, "kind", "InvalidInput")
            return refusal(413 if kind == "TooLarge" else 400, kind, str(error)[:1000])
        except web.HTTPClientError as error:
            allowed = f" This path takes {error.headers['Allow']}." if "Allow" in error.headers else ""
            kind = "TooLarge" if error.status == 413 else error.reason.replace(" ", "")
            return refusal(error.status, kind, reasons.get(error.status, f"{error.reason}.{allowed}"))

    return middleware


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
