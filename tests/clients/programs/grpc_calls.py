import json
import os
import queue

import grpc

channel = grpc.secure_channel("api.test:443", grpc.ssl_channel_credentials())
options = {"metadata": [("authorization", f"Bearer {os.environ['API_TOKEN']}")], "timeout": 60}
seen = {}

reply, call = channel.unary_unary("/Test/Unary").with_call(b"hello", **options)
seen["unary"], seen["trailers"] = reply.decode(), dict(call.trailing_metadata())

# Each message is sent only once the last one's echo is back, and ends as the secret begins.
turns = queue.Queue()
turns.put(b"can")
seen["both ways"] = []
for echo in channel.stream_stream("/Test/Echo")(iter(turns.get, None), **options):
    seen["both ways"].append(echo.decode())
    turns.put(b"we " + echo if len(echo) < 9 else None)

seen["bytes"] = sum(map(len, channel.stream_stream("/Test/Echo")(iter([bytes(2**20)] * 30), **options)))
try:
    channel.unary_unary("/Test/Fail")(b"", **options)
except grpc.RpcError as error:
    seen["error"] = f"{error.code().name} {error.details()}"
print(json.dumps(seen))
