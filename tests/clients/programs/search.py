"""The same call with each Python client."""

import asyncio
import os
import ssl
import sys
import urllib.request

URL = "https://api.test/search"
HEADERS = {"Authorization": f"Bearer {os.environ['API_TOKEN']}", "Content-Type": "application/json"}


async def with_aiohttp():
    import aiohttp

    async with aiohttp.ClientSession() as session, session.post(URL, json={}, headers=HEADERS) as response:
        return await response.text()


match sys.argv[1]:
    case "requests":
        import requests

        print(requests.post(URL, json={}, headers=HEADERS).text)
    case "httpx" | "httpx-http2":
        import httpx

        print(httpx.Client(http2=sys.argv[1] != "httpx").post(URL, json={}, headers=HEADERS).text)
    case "aiohttp":
        print(asyncio.run(with_aiohttp()))
    case "urllib":
        context = ssl.create_default_context()
        context.verify_flags |= ssl.VERIFY_X509_STRICT  # the default from Python 3.13
        print(
            urllib.request.urlopen(urllib.request.Request(URL, b"{}", HEADERS), context=context)
            .read()
            .decode()
        )
