"""Asks the server at the given URL through psycopg 3. `protocol.rs` runs it."""

import sys
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import psycopg

VALUES = [
    -5,
    2**40,
    1.25e-7,
    Decimal("-12345.06700"),
    Decimal("0.0001"),
    Decimal("1E-15"),
    Decimal(20000),
    "'; DROP VIEW books; -- é\\",
    True,
    None,
    b"\x00\xff",
    date(1999, 12, 31),
    time(3, 4, 5, 60),
    datetime(9999, 1, 2, 3, 4, 5, 6, tzinfo=UTC),
    timedelta(days=2, seconds=3),
    [1, None, 3],
]

with psycopg.connect(sys.argv[1]) as connection:
    for binary in (False, True):
        cursor = connection.cursor(binary=binary)
        for value in VALUES:
            for placeholder in ("%t", "%b"):
                found = cursor.execute(f"SELECT {placeholder}", [value]).fetchall()
                assert found == [(value,)], (value, placeholder, binary, found)
        # From the fifth time on, psycopg prepares it under a name.
        for _ in range(7):
            query = "SELECT id, price FROM books WHERE price > %s AND title = ANY(%s) AND id <> %s"
            assert cursor.execute(query, [Decimal("11.999"), ["Seven", 'a "b"'], "3"]).fetchall() == [(1, Decimal(12))]
        assert [column.name for column in cursor.description or []] == ["id", "price"]

    try:
        with connection.transaction():
            connection.execute("SELECT nothing FROM books")
    except psycopg.errors.UndefinedColumn as error:
        assert error.diag.statement_position == "8"
    else:
        raise AssertionError("an unknown column was taken")
    connection.execute("SET LOCAL xweir.cache = off")
    assert connection.execute("SHOW xweir.cache").fetchall() == [("off",)]
    connection.commit()
    assert connection.execute("SELECT current_setting('xweir.cache')").fetchall() == [("auto",)]
print("done")
