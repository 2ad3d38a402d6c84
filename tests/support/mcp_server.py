"""An MCP server on the official SDK that knows nothing of keylease. Each tool returns what it was given."""

import json
import os
import urllib.request
from typing import Annotated

from mcp.server.mcpserver import MCPServer
from pydantic import BaseModel, Field


class Filters(BaseModel):
    merchant_id: str
    status: str = "any"


def build():
    server = MCPServer("ledger", log_level="ERROR")

    @server.tool()
    def search(filters: Filters, limit: int = 10) -> str:
        return f"{filters.merchant_id} {filters.status} {limit}"

    @server.tool()
    def balance(merchant_id: Annotated[str, Field(json_schema_extra={"x-mcp-header": "Merchant"})]) -> str:
        return merchant_id

    @server.tool()
    def fetch(merchant_id: str) -> str:
        headers = {"Authorization": f"Bearer {os.environ['API_TOKEN']}", "Content-Type": "application/json"}
        body = json.dumps({"filters": {"merchant_id": merchant_id}}).encode()
        return (
            urllib.request.urlopen(urllib.request.Request("https://api.test/search", body, headers))
            .read()
            .decode()
        )

    @server.tool()
    def delete_everything() -> str:
        return "deleted"

    @server.resource("ledger://all")
    def everything() -> str:
        return "every merchant's data"

    return server


if __name__ == "__main__":
    build().run()
