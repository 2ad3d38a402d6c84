"""A model's attempts, made through the official SDK. Also runs inside a sandbox."""

import asyncio
import json
import sys

from mcp import Client, MCPError

CALLS = {
    "injected": ("search", {"filters": {"status": "open"}}),
    "no arguments": ("balance", None),
    "override": ("search", {"filters": {"merchant_id": "m_7"}}),
    "alias": ("balance", {"MerchantId": "m_7"}),
    "undeclared": ("delete_everything", {}),
    "afterwards": ("search", {"limit": 1}),
}


async def attempt(server, mode, calls=CALLS):
    async with Client(server, mode=mode, read_timeout_seconds=30) as client:
        seen = {"tools": {tool.name: tool.input_schema for tool in (await client.list_tools()).tools}}
        seen["has resources"] = client.server_capabilities.resources is not None
        for label, (name, arguments) in calls.items():
            try:
                result = await client.call_tool(name, arguments)
                seen[label] = ("error: " if result.is_error else "") + result.content[0].text
            except MCPError as error:
                seen[label] = f"refused: {error}"
        try:
            seen["resource"] = (await client.read_resource("ledger://all")).contents[0].text
        except MCPError as error:
            seen["resource"] = f"refused: {error}"
    return seen


if __name__ == "__main__":
    print(json.dumps(asyncio.run(attempt(*sys.argv[1:]))))
