"""Asks xweir a query with no generated code: the messages come from the server's reflection service.

usage: reflection_client.py HOST:PORT QUERY        (needs grpcio and grpcio-reflection)
"""

import sys
from collections.abc import Iterator
from typing import Any

import grpc
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)


def items(address: str, query: str) -> Iterator[str]:
    with grpc.insecure_channel(address) as channel:
        pool = DescriptorPool(ProtoReflectionDescriptorDatabase(channel))
        method = pool.FindServiceByName("xweir.v1.Mediator").FindMethodByName("Query")
        request: Any = GetMessageClass(method.input_type)
        call: Any = channel.unary_stream(
            "/xweir.v1.Mediator/Query",
            request_serializer=request.SerializeToString,
            response_deserializer=GetMessageClass(method.output_type).FromString,
        )
        parts: list[str] = []
        for response in call(request(query=query)):
            for number, part in enumerate(response.items, 1):
                parts.append(part)
                if number < len(response.items) or not response.last_item_continues:
                    yield "".join(parts)
                    parts.clear()


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    for item in items(sys.argv[1], sys.argv[2]):
        print(item)
