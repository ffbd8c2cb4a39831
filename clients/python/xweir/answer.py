"""An answer as it streams in: as items, or as the rows of SQL."""

import json
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING, Any, Self

import grpc

if TYPE_CHECKING:
    import pandas

MODES = ["", "view_only", "view_plus_source", "source_only"]
ROLES = ["section", "operator", "read", "view", "source", "statement", "remark"]
FLOATS = ("real", "double precision")
DTYPES = {"smallint": "Int16", "integer": "Int32", "bigint": "Int64", "boolean": "boolean"}
DTYPES |= dict.fromkeys(FLOATS, "float64")


class Error(Exception):
    """`status` is gRPC's. `code` is the W3C's, a SQLSTATE or xweir's own, and None if the server gave no answer."""

    def __init__(self, message: str, status: grpc.StatusCode, code: str | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.code = code

    @classmethod
    def of(cls, failed: Any) -> Self:
        metadata = dict((*(failed.initial_metadata() or ()), *(failed.trailing_metadata() or ())))
        return cls(failed.details(), failed.code(), metadata.get("xweir-code"))


@dataclass(frozen=True)
class PlanNode:
    """One line of a plan. It belongs to the nearest line before it that has a smaller `depth`."""

    role: str
    depth: int
    text: str
    name: str
    mode: str

    @classmethod
    def of(cls, sent: Any) -> Self:
        role = ROLES[sent.role] if sent.role < len(ROLES) else "remark"
        return cls(role, sent.depth, sent.text, sent.name, MODES[sent.mode])


@dataclass(frozen=True)
class Summary:
    """How a query was answered. `mode` is view_only, view_plus_source or source_only. `warnings` say what it left out."""

    mode: str
    views: tuple[str, ...]
    indexes: tuple[str, ...]
    stale: bool
    source_requests: int
    source_items: int
    source_bytes: int
    node: str
    plan: tuple[PlanNode, ...] = ()
    warnings: tuple[str, ...] = ()
    traces: tuple[str, ...] = ()


@dataclass(frozen=True)
class Column:
    """`type` is as PostgreSQL names it."""

    name: str
    type: str


class Answer(Iterator[str]):
    """The items. `summary` is set once all have come. An answer that is cut ends in an `Error`."""

    def __init__(self, responses: Any) -> None:
        self._responses = responses
        self._items: deque[str] = deque()
        self._parts: list[str] = []
        self.summary: Summary | None = None
        self.columns: list[Column] = []
        self.command = ""
        # So that a mistake is raised where the query is asked.
        self._receive()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __next__(self) -> str:
        while not self._items and self.summary is None:
            self._receive()
        if not self._items:
            raise StopIteration
        return self._items.popleft()

    def close(self) -> None:
        """Stops the query."""
        self._responses.cancel()

    def _receive(self) -> None:
        try:
            response = next(self._responses)
        except grpc.RpcError as error:
            raise Error.of(error) from None
        except StopIteration:
            raise Error("the answer was cut short", grpc.StatusCode.UNAVAILABLE) from None
        for number, part in enumerate(response.items, 1):
            self._parts.append(part)
            if number < len(response.items) or not response.last_item_continues:
                self._items.append("".join(self._parts))
                self._parts.clear()
        self.columns += [Column(column.name, column.type) for column in response.columns]
        self.command += response.command
        if response.HasField("summary"):
            it = response.summary
            sent = it.source_requests, it.source_items, it.source_bytes
            plan = tuple(PlanNode.of(node) for node in getattr(it, "plan", ()))
            used = tuple(it.views), tuple(it.indexes)
            warnings = tuple(getattr(it, "warnings", ()))
            traces = tuple(getattr(it, "traces", ()))
            self.summary = Summary(MODES[it.mode], *used, it.stale, *sent, it.node, plan, warnings, traces)


def _typed(value: Any, column: Column) -> Any:
    if value is not None and column.type in FLOATS:
        return float(value)
    return (
        Decimal(value) if value is not None and column.type.startswith("numeric") and "[" not in column.type else value
    )


class Rows(Iterator[tuple[Any, ...]]):
    """The rows of SQL. `numeric` is a Decimal, and dates, times and bytes are text."""

    def __init__(self, answer: Answer) -> None:
        self.answer = answer
        self.columns = answer.columns

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def summary(self) -> Summary | None:
        return self.answer.summary

    def close(self) -> None:
        """Stops the query."""
        self.answer.close()

    def __next__(self) -> tuple[Any, ...]:
        return tuple(map(_typed, json.loads(next(self.answer), parse_float=Decimal), self.columns))

    def to_pandas(self) -> "pandas.DataFrame":
        """The rows that are left. Integers and booleans may be missing, and dates and timestamps become datetimes."""
        import pandas

        rows = list(self)
        series = {}
        for at, column in enumerate(self.columns):
            values = pandas.Series([row[at] for row in rows], dtype=DTYPES.get(column.type, "object"))
            if column.type.startswith(("date", "timestamp")) and "[" not in column.type:
                values = pandas.to_datetime(values, format="ISO8601", utc="with time zone" in column.type)
            series[at] = values
        # By place, since two columns may have one name.
        return pandas.DataFrame(series).set_axis([column.name for column in self.columns], axis="columns")
