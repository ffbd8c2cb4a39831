"""usage: example.py HOST:PORT, for a server with the source `shop`"""

import sys

import xweir

with xweir.Client(sys.argv[1]) as client:
    titles = client.query('collection("shop")//book[price > number($least)]/title', {"least": 20})
    for item in titles:
        print(item)

    books = """XMLTABLE('collection("shop")//book' COLUMNS id integer PATH '@id', title text)"""
    print(client.sql(f"SELECT id, title FROM {books} WHERE id < $1", [3]).to_pandas())
