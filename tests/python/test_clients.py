"""The clients for Python and Rust, and their examples."""

import subprocess
import sys
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import pandas
import pytest
import xweir
from conftest import ROOT, TOKEN, XWEIR

TITLES = ["<title>Tides</title>", "<title>Salt</title>"]


def lines_of(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()


def test_the_examples_run(server):
    assert lines_of(Path(XWEIR).parent / "examples/titles", server.address) == [*TITLES, "source_only"]
    printed = lines_of(sys.executable, ROOT / "clients/python/example.py", server.address)
    assert printed[:2] == TITLES
    assert [line.split() for line in printed[3:]] == [["0", "1", "Seven"], ["1", "2", "Tides"]]


def test_items_stream_and_come_whole(server):
    with xweir.Client(server.address) as client:
        with client.query("for $n in 1 to 2000000000 return $n") as endless:
            assert (next(endless), endless.summary) == ("1", None)
        answer = client.query("string-join((1 to 2000000) ! $text), $flag", {"text": "éab", "flag": True})
        assert list(answer) == ["éab" * 2_000_000, "true"]
        assert answer.summary.mode == "source_only"
        assert list(client.query("store/book[price > 20]/title", language="xql", context="shop")) == TITLES


def test_a_query_can_tell_its_plan(server):
    with xweir.Client(server.address) as client:
        answer = client.query('count(collection("shop")//book)', with_plan=True)
        assert len(list(answer)) == 1
        assert [node.mode for node in answer.summary.plan if node.role == "read"] == ["source_only"]


def test_rows_keep_their_types(server):
    statement = """SELECT * FROM (VALUES
        (9007199254740993, CAST(1.10 AS numeric(4, 2)), CAST('NaN' AS float8), DATE '2024-02-29', true, 'a'),
        (NULL, NULL, CAST(2.5 AS float8), NULL, NULL, NULL)) v (i, n, f, d, b, t)"""
    with xweir.Client(server.address) as client:
        assert next(client.sql(statement))[:2] == (9007199254740993, Decimal("1.10"))
        frame = client.sql(statement).to_pandas()
        assert (frame.i[0], frame.f[1], frame.d[0]) == (9007199254740993, 2.5, pandas.Timestamp("2024-02-29"))
        assert frame.isna().sum().tolist() == [1] * 6
        assert client.sql("SELECT 1 AS a WHERE 1 = $two", {"two": 2}).to_pandas().shape == (0, 1)
        assert client.sql("CREATE VIEW one AS SELECT 1").answer.command == "CREATE VIEW"


def test_values_are_bound_as_xquery_reads_them(server):
    values = {"a": datetime(2020, 1, 2, 3, 4, tzinfo=UTC), "b": 0.00001, "c": float("-inf")}
    with xweir.Client(server.address) as client:
        cast = client.query("xs:dateTime($a), xs:decimal($b), xs:double($c)", values)
        assert list(cast) == ["2020-01-02T03:04:00Z", "0.00001", "-INF"]
        for parameters in ["abc", [[1]], [b"a"], [None]]:
            with pytest.raises(TypeError):
                client.sql("SELECT $1", parameters)


def test_errors_have_their_codes(server):
    server.guard()
    for token, query, code in [(None, "1", "XWAC0001"), (TOKEN, "1 +", "XPST0003")]:
        with xweir.Client(server.address, token=token) as client, pytest.raises(xweir.Error) as raised:
            client.query(query)
        assert raised.value.code == code
    with xweir.Client(server.address, token=TOKEN) as client:
        answer = client.query("for $n in 1 to 2000000000 return $n")
        server.stop()
        with pytest.raises(xweir.Error):
            list(answer)


def test_warnings_come_with_the_summary_and_staleness_is_left_to_the_source(server):
    (server.home / "shop/empty.xml").write_text("")
    server.call("source", "add", "feed", "file:shop?bad_files=skip&max_staleness=1h")
    server.call("view", "create", "books", 'collection("feed")//book')
    with xweir.Client(server.address) as client:
        for options, is_stale in [({}, True), ({"max_staleness": 0}, False)]:
            answer = client.query('exists(collection("feed")//book)', **options)
            assert (list(answer), answer.summary.stale) == (["true"], is_stale)
            assert ["empty.xml" in warning for warning in answer.summary.warnings] == [True]
