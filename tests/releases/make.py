#!/usr/bin/env python3
"""Keeps the data of one release for the system test `releases`.

    tests/releases/make.py PROGRAM NAME

PROGRAM is that release's `xweir`. The new folder NAME, beside this script, gets:

    sources/        the files, and for each SQLite database the SQL that makes it
    data.tar.gz     the data folder, whose sources have paths that count from `sources/`
    export.json     the catalog export
    expected.json   the users' tokens, what the release listed, and what it answered or refused

Read the answers before you commit them. Never make a release's folder again with a later program.
"""

import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any

BOOKS = 'collection("shop")/store/book'
MAGAZINES = 'collection("shop")/store/magazine'

SOURCES = {"shop": "shop", "inbox": "inbox", "db": "sqlite:stock.db"}
FILES = {
    "shop/east.xml": '<store><book id="1"><title>Seven</title><author>Joe</author><price>12</price></book>'
    '<book id="2"><title>Café</title><author>Jane</author><author>Tom</author><price>55</price></book>'
    '<magazine id="7"><title>Orbit</title></magazine></store>\n',
    "shop/2024/west.xml": '<store><book id="3"><title>Unpriced</title><author>Jane</author></book>'
    '<book id="4"><title>Salt</title><author>Ann</author><price>70</price></book></store>\n',
    # Releases differ on whether the first counts, and on how the second reads.
    "inbox/.snapshot/a.xml": "<r>copy</r>\n",
    "inbox/a.xml": '<?xml version="1.0" encoding="US-ASCII"?><r>café</r>\n',
    "inbox/b.xml": "<r>plain</r>\n",
    "stock.sql": "create table stock (id integer primary key, book integer, place text, count integer);\n"
    "insert into stock values (1, 1, 'attic', 3), (2, 2, 'attic', 0), (3, 2, 'cellar', 8), (4, 4, null, 5);\n",
}
MODULE = "module namespace t = 'urn:tax'; declare function t:gross($net) { $net * 2 };"

# The arguments of `view create`, after the view's name.
VIEWS = {
    "dear": [f"{BOOKS}[price > 10]"],
    "by_jane": ["--lang", "xql", "--context", "shop", 'store/book[author = "Jane"]'],
    "total": [f"sum({BOOKS}/price)"],
    "titles": [f"for $b in {BOOKS} return <t id='{{$b/@id}}'>{{$b/title/text()}}</t>"],
    "on_titles": ['count(doc("titles")/t)'],
    "gross": [f"import module namespace t = 'urn:tax' at 'tax.xqm'; <gross>{{t:gross(max({BOOKS}/price))}}</gross>"],
    "unstored": ['count(uri-collection("shop"))'],
    "catalogue": ["--virtual", f"<catalogue>{{{BOOKS}/title}}</catalogue>"],
    "in_stock": ['doc("db/stock")/stock/row[count > 0]'],
    "lots": ['for $r in doc("db/stock")/stock/row return <lot book="{$r/book}">{$r/count/text()}</lot>'],
    "places": ["--virtual", '<places>{for $r in doc("db/stock")/stock/row return <at>{$r/id, $r/place}</at>}</places>'],
    "attic": ['doc("places")/places/at[place = "attic"]'],
    "worth": [f'sum(for $b in {BOOKS}, $r in doc("db/stock")/stock/row[book = $b/@id] return $b/price * $r/count)'],
    "arrived": ['collection("inbox")/r'],
    "arrivals": ['string-join(collection("inbox")/r, " ")'],
}
INDEXES = [("dear", "/store/book/@id"), ("in_stock", "/stock/row/book")]
STATEMENTS = [
    (
        f"CREATE VIEW books AS SELECT * FROM XMLTABLE('{BOOKS}' "
        "COLUMNS id INTEGER PATH '@id', title TEXT, price NUMERIC(6,2))"
    ),
    "CREATE VIEW stocked AS SELECT b.title, s.count FROM books b JOIN db.stock s ON s.book = b.id",
    (
        "CREATE XMLVIEW writers (title CHAR(20), author CHAR(20)) AS "
        "('select s.store.book.title, s.store.book.author from \"FILE:shop/east.xml\" s;')"
    ),
]
# The first locks the server, and so must be an administrator.
USERS = {
    "root": ["--admin"],
    "ann": ["--read", "shop"],
    "bob": ["--read", "total", "--read", "stocked"],
    "eve": [],
}

# Each stored view or index answers the query beside it with no help from a source.
STORED = [
    ("views", "dear", f"{BOOKS}[price > 50]/title"),
    ("views", "by_jane", f'{BOOKS}[author[normalize-space() = "Jane"]]/title'),
    ("views", "total", 'doc("total")/text()'),
    ("views", "titles", 'doc("titles")/t'),
    ("views", "on_titles", 'doc("on_titles")/text()'),
    ("views", "gross", 'doc("gross")/gross'),
    ("views", "in_stock", 'doc("db/stock")/stock/row[count > 4]'),
    ("views", "lots", 'doc("lots")/lot'),
    ("views", "attic", 'doc("places")/places/at[place = "attic"]/id'),
    ("views", "worth", 'doc("worth")/text()'),
    ("indexes", "dear:/store/book/@id", f'{BOOKS}[price > 10][@id = "4"]/title'),
    ("indexes", "in_stock:/stock/row/book", 'doc("db/stock")/stock/row[count > 0][book = 2]/place'),
]
LOOK_UP = f'{MAGAZINES}[@id = "7"]/title'
# A user, and the arguments of the command. Some are refused.
QUESTIONS = [
    ("root", ["query", BOOKS]),
    ("root", ["query", 'doc("by_jane")/book/title']),
    ("root", ["query", "--lang", "xql", "--context", "shop", 'store/book[author = "Jane"]/title']),
    ("root", ["query", 'doc("unstored")/text()']),
    ("root", ["query", 'doc("catalogue")']),
    ("root", ["query", 'doc("places")']),
    ("root", ["query", 'doc("db/stock")']),
    ("root", ["query", "--lang", "sql", "SELECT * FROM books ORDER BY id"]),
    ("root", ["query", "--lang", "sql", "SELECT * FROM writers ORDER BY title, author"]),
    ("ann", ["query", f"{BOOKS}[price > 50]/title"]),
    ("ann", ["query", 'doc("db/stock")']),
    ("ann", ["query", 'doc("total")']),
    ("ann", ["view", "drop", "dear"]),
    ("bob", ["query", 'doc("total")/text()']),
    ("bob", ["query", "--lang", "sql", "SELECT * FROM stocked ORDER BY title, count"]),
    ("bob", ["query", "--lang", "sql", "SELECT * FROM books"]),
    ("bob", ["query", BOOKS]),
    ("eve", ["query", "1 + 1"]),
    ("eve", ["query", BOOKS]),
    ("eve before her token was renewed", ["query", "1 + 1"]),
]


class Server:
    def __init__(self, program: Path, home: Path) -> None:
        self.program = program
        self.token = ""
        sources = [word for name, url in SOURCES.items() for word in ("--source", f"{name}={url}")]
        flags = ["--listen", "127.0.0.1:0", "--data", "data", "--module-path", "lib"]
        log = home / "log"
        with log.open("w") as file:
            self.process = subprocess.Popen([str(program), "serve", *flags, *sources], cwd=home, stderr=file)
        while not (listens := re.search(r"listens on ([\d.:]+)\s", log.read_text())):
            if self.process.poll() is not None:
                sys.exit(log.read_text())
            time.sleep(0.05)
        self.address = listens[1]

    def run(self, args: list[str], token: str) -> subprocess.CompletedProcess[str]:
        variables = {**os.environ, "XWEIR_SERVER": self.address, **({"XWEIR_TOKEN": token} if token else {})}
        return subprocess.run([str(self.program), *args], env=variables, capture_output=True, text=True, check=False)

    def text(self, *args: str) -> str:
        done = self.run(list(args), self.token)
        if done.returncode != 0:
            sys.exit(f"{args}: {done.stderr}")
        return done.stdout

    def json(self, *args: str) -> Any:
        return json.loads(self.text(*args, "--format", "json"))

    def listed(self, kind: str, *fields: str) -> list[dict[str, Any]]:
        return [{field: entry[field] for field in fields} for entry in self.json(kind, "list")]


def define(server: Server) -> dict[str, str]:
    """Makes the views, indexes and users, and returns the tokens."""
    for _ in range(1000):
        if server.json("query", LOOK_UP)["summary"]["mode"] == "view_only":
            break
    for name, args in VIEWS.items():
        server.text("view", "create", name, *args)
    for view, path in INDEXES:
        server.text("index", "create", view, path)
    for statement in STATEMENTS:
        server.text("query", "--lang", "sql", statement)
    tokens = {}
    for name, args in USERS.items():
        tokens[name] = server.text("user", "add", name, *args).strip()
        server.token = tokens["root"]
    tokens["eve before her token was renewed"] = tokens["eve"]
    tokens["eve"] = server.text("user", "renew", "eve").strip()
    return tokens


def stored_answer(server: Server, kind: str, name: str, query: str) -> dict[str, Any]:
    answer = server.json("query", "--cache", "only", query)
    if name not in answer["summary"][kind]:
        sys.exit(f"{name} does not answer {query}: {answer}")
    return {"query": query, "among": kind, "uses": name, "items": answer["items"]}


def outcome(server: Server, tokens: dict[str, str], user: str, args: list[str]) -> dict[str, Any]:
    # A read with the cache could make one more automatic view.
    flags = ["--format", "json", "--cache", "off"] if args[0] == "query" else []
    done = server.run([*args, *flags], tokens[user])
    if done.returncode == 0:
        answer = json.loads(done.stdout)
        return {"user": user, "args": args, "answer": {key: answer[key] for key in answer if key != "summary"}}
    refusal = re.search(r"XWAC\d{4}|42501", done.stderr)
    if not refusal:
        sys.exit(f"{args}: {done.stderr}")
    return {"user": user, "args": args, "refusal": refusal[0]}


def record(server: Server, tokens: dict[str, str]) -> dict[str, Any]:
    [automatic] = [view["name"] for view in server.json("view", "list") if view["automatic"]]
    return {
        "tokens": tokens,
        "stored": [stored_answer(server, *entry) for entry in [*STORED, ("views", automatic, LOOK_UP)]],
        "questions": [outcome(server, tokens, user, args) for user, args in QUESTIONS],
        "source": [{"name": name, "url": url} for name, url in SOURCES.items()],
        "view": server.listed("view", "name", "kind", "automatic", "language", "context", "query"),
        "index": server.listed("index", "name", "view", "path", "automatic"),
        "user": server.listed("user", "name", "administrator", "grants"),
        "contents": [view for view in server.listed("view", "name", "items", "refreshed") if view["refreshed"]],
    }


def anonymous(entry: tarfile.TarInfo) -> tarfile.TarInfo:
    entry.uid = entry.gid = 0
    entry.uname = entry.gname = ""
    return entry


def make(program: Path, release: Path, home: Path) -> None:
    for name, content in FILES.items():
        (release / "sources" / name).parent.mkdir(parents=True, exist_ok=True)
        (release / "sources" / name).write_text(content, encoding="utf-8")
    shutil.copytree(release / "sources", home, dirs_exist_ok=True)
    for script in home.glob("*.sql"):
        sqlite3.connect(script.with_suffix(".db")).executescript(script.read_text()).connection.close()
    # The module is not kept, since a view holds its own copy.
    (home / "lib").mkdir()
    (home / "lib/tax.xqm").write_text(MODULE)

    server = Server(program, home)
    try:
        expected = record(server, define(server))
        export = server.text("catalog", "export")
    finally:
        server.process.terminate()
        server.process.wait()

    # The command line has made the paths of the sources absolute.
    catalog = home / "data/catalog.json"
    catalog.write_text(catalog.read_text().replace(f"{home}/", ""))
    (release / "export.json").write_text(export.replace(f"{home}/", ""))
    (release / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    for file in (home / "data").rglob("*"):
        if file.is_file() and bytes(home) in file.read_bytes():
            sys.exit(f"{file} holds a path of this machine")
    with tarfile.open(release / "data.tar.gz", "w:gz") as archive:
        archive.add(home / "data", "data", filter=anonymous)


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    release = Path(__file__).parent / sys.argv[2]
    release.mkdir()
    with tempfile.TemporaryDirectory() as home:
        make(Path(sys.argv[1]).resolve(), release, Path(home).resolve())


if __name__ == "__main__":
    main()
