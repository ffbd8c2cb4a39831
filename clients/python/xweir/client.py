"""The connection. The messages come from the server's reflection service, so there is no generated code."""

from collections.abc import Mapping, Sequence
from datetime import date, time, timedelta
from decimal import Decimal
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, Self

import grpc
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.message_factory import GetMessages
from grpc_reflection.v1alpha.reflection_pb2 import (
    ServerReflectionRequest,
    ServerReflectionResponse,
)

from .answer import Answer, Error, Rows

Cache = Literal["auto", "prefer", "only", "off"]
REFLECTION_SECONDS = 10
MEDIATOR_FILES = ["google/protobuf/duration.proto", "xweir/v1/mediator.proto"]


def _text(value: object) -> str:
    """As both XQuery and SQL read it."""
    match value:
        case bool():
            return str(value).lower()
        case date() | time():
            return value.isoformat()
        case float() | Decimal():
            return format(Decimal(str(value)), "f").replace("Infinity", "INF")
        case str() | Integral():
            return str(value)
    raise TypeError(f"a bound value must be text, a number, a boolean, a date or a time, not {type(value).__name__}")


class Client:
    """`address` is HOST:PORT, or grpcs://HOST:PORT for TLS. The other files are in PEM."""

    def __init__(
        self,
        address: str = "127.0.0.1:7340",
        *,
        token: str | None = None,
        tls_ca: str | Path | None = None,
        tls_cert: str | Path | None = None,
        tls_key: str | Path | None = None,
    ) -> None:
        self._metadata = (("authorization", f"Bearer {token.strip()}"),) if token else ()
        files = [Path(path).read_bytes() if path else None for path in (tls_ca, tls_key, tls_cert)]
        if address.startswith("grpcs://"):
            credentials = grpc.ssl_channel_credentials(*files)
            self._channel = grpc.secure_channel(address.removeprefix("grpcs://"), credentials)
        elif any(files):
            raise ValueError("TLS needs an address that begins with grpcs://")
        else:
            self._channel = grpc.insecure_channel(address.removeprefix("grpc://"))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._channel.close()

    def query(
        self,
        text: str,
        bindings: Mapping[str, object] | None = None,
        *,
        language: Literal["xquery", "xql"] = "xquery",
        context: str = "",
        cache: Cache = "auto",
        max_staleness: float | None = None,
        timeout: float | None = None,
        with_plan: bool = False,
    ) -> Answer:
        """Begins a query. Bound values are untyped, and times are in seconds.

        With no `max_staleness`, the answer is never stale unless a source's URL allows it.
        """
        return self._ask(text, bindings or {}, language, context, cache, max_staleness, timeout, with_plan)

    def sql(
        self,
        text: str,
        parameters: Sequence[object] | Mapping[str, object] = (),
        *,
        cache: Cache = "auto",
        max_staleness: float | None = None,
        timeout: float | None = None,
        with_plan: bool = False,
    ) -> Rows:
        """Runs a statement. A sequence has the values of $1, $2 and so on, and a mapping those of $name."""
        if isinstance(parameters, str):
            raise TypeError("give the parameters as a list or a dict")
        if not isinstance(parameters, Mapping):
            parameters = {str(number): value for number, value in enumerate(parameters, 1)}
        return Rows(self._ask(text, parameters, "sql", "", cache, max_staleness, timeout, with_plan))

    def _ask(
        self,
        text: str,
        bindings: Mapping[str, object],
        language: str,
        context: str,
        cache: Cache,
        max_staleness: float | None,
        timeout: float | None,
        with_plan: bool,
    ) -> Answer:
        request = self._messages["xweir.v1.QueryRequest"](
            query=text,
            context=context,
            bindings={name: _text(value) for name, value in bindings.items()},
            language=language.upper(),
            cache=cache.upper(),
        )
        # An older server's request has no such field.
        if with_plan:
            request.with_plan = True
        if max_staleness is not None:
            request.max_staleness.FromTimedelta(timedelta(seconds=max_staleness))
        call: Any = self._channel.unary_stream(
            "/xweir.v1.Mediator/Query",
            request_serializer=type(request).SerializeToString,
            response_deserializer=self._messages["xweir.v1.QueryResponse"].FromString,
        )
        return Answer(call(request, timeout=timeout, metadata=self._metadata))

    @cached_property
    def _messages(self) -> dict[str, Any]:
        call: Any = self._channel.stream_stream(
            "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
            request_serializer=ServerReflectionRequest.SerializeToString,
            response_deserializer=ServerReflectionResponse.FromString,
        )
        requests = (ServerReflectionRequest(file_by_filename=name) for name in MEDIATOR_FILES)
        try:
            responses = list(call(requests, timeout=REFLECTION_SECONDS, metadata=self._metadata))
        except grpc.RpcError as error:
            raise Error.of(error) from None
        files = (file for response in responses for file in response.file_descriptor_response.file_descriptor_proto)
        return GetMessages([FileDescriptorProto.FromString(file) for file in files])
