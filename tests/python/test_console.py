"""The console, in headless Chromium. With XWEIR_SCREENSHOTS=FOLDER, it leaves pictures of each page there."""

import os
import shutil
import sqlite3

import pytest
from conftest import SCRIPT, TOKEN, wait_until
from playwright.sync_api import expect, sync_playwright

BOOKS = 'collection("shop")/store/book'
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium") or "chromium")


@pytest.fixture
def page(browser, server):
    page, faults = browser.new_page(viewport={"width": 1200, "height": 800}), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
    page.on("request", lambda request: "//127.0.0.1:" in request.url or faults.append(request.url))
    page.goto(f"http://{server.http}/")
    yield page
    page.close()
    assert faults == []


def ask(page, query, language="XQuery", button="Run"):
    page.get_by_role("textbox", name="Query").fill(query)
    page.locator("#ask select[name=language]").select_option(label=language)
    page.get_by_role("button", name=button).click()


def look(page, name):
    """No page may be wider than a phone."""
    for width, size in [(390, "narrow"), (1200, "wide")]:
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        if folder := os.environ.get("XWEIR_SCREENSHOTS"):
            page.screenshot(path=f"{folder}/{name}-{size}.png", full_page=True)


def create_view(page, name, query):
    page.get_by_role("link", name="Views").click()
    page.get_by_label("Definition").fill(query)
    page.get_by_label("Name").fill(name)
    page.get_by_role("button", name="Create").click()


def sign_in(page, token):
    page.get_by_label("Token").fill(token)
    page.get_by_role("button", name="Sign in").click()


def test_a_view_is_created_and_answers_in_each_mode(page):
    create_view(page, "dear", f"{BOOKS}[price > 10]")
    expect(page.locator("#view-news")).to_contain_text("Created dear: 3 items")
    page.get_by_role("link", name="Query").click()
    page.locator("#ask select[name=cache]").select_option("prefer")
    for query, mode, text in [
        (f"{BOOKS}[price > 60]/title", "view only", "<title>Salt</title>"),
        ('count(collection("shop")/notes/note)', "source only", "1"),
        (BOOKS, "view plus source", "  <title>Harbours</title>"),
    ]:
        ask(page, query)
        expect(page.locator("#summary .badge")).to_have_text(mode)
        expect(page.locator("#result")).to_contain_text(text)
    look(page, "xml")
    page.get_by_role("button", name="Table").click()
    expect(page.locator("#result th")).to_have_text(["@id", "title", "author", "price"])
    page.get_by_role("button", name="Plan").click()
    expect(page.locator(".flow .box > b")).to_have_text(["view dear", "source shop"])
    expect(page.locator(".tree .view_plus_source")).to_contain_text("scan collection")

    page.get_by_role("link", name="Nodes").click()
    expect(page.locator("#chart .row > span")).to_contain_text(["view only 1", "view plus source 1", "source only 1"])
    expect(page.locator("#chart rect.view_only:not([height='0'])")).to_have_count(1)
    look(page, "nodes")
    page.get_by_role("link", name="Views").click()
    expect(page.locator("#view-list td").nth(5)).to_have_text("2")
    page.get_by_role("button", name="Refresh").click()
    expect(page.locator("#view-news")).to_contain_text("up to date")
    look(page, "views")
    page.once("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="Drop").click()
    expect(page.locator("#view-list")).to_have_text("There is no view yet.")


def test_sources_are_browsed_and_joined_in_all_languages(server, page):
    script = "create table stock (id integer primary key, copies integer); insert into stock values (2, 7), (3, 1)"
    sqlite3.connect(server.home / "s.db").executescript(script).connection.close()
    server.call("source", "add", "db", "sqlite:s.db")
    server.call("view", "create", "dear", f"{BOOKS}[price > 10]")
    page.get_by_role("link", name="Sources").click()
    for name in ["db", "shop"]:
        page.locator("summary b", has_text=name).click()
    expect(page.locator(".leaf", has_text="price")).to_contain_text('"55"')
    look(page, "sources")
    page.get_by_role("button", name="SQL").click()
    expect(page.locator("#result td")).to_have_text(["2", "7", "3", "1"])
    ask(page, "SELECT 9007199254740993 AS n", "SQL")
    expect(page.locator("#result td")).to_have_text(["9007199254740993"])
    page.locator("#ask select[name=cache]").select_option("prefer")
    join = f'for $b in {BOOKS}, $s in doc("db/stock")/stock/row\nwhere $s/id = $b/@id\nreturn <offer>{{ $b/title, $s/copies }}</offer>'
    ask(page, join, button="Explain")
    expect(page.locator(".flow .box > b")).to_have_text(["view dear", "source shop", "source db"])
    look(page, "plan")
    page.locator("#ask input[name=context]").fill("shop")
    ask(page, "store/book[price = 8]/title", "XQL")
    expect(page.locator("#result")).to_have_text("<title>Harbours</title>")


def test_markup_is_shown_as_text(server, page):
    (server.home / "shop/<img src=x onerror=ran=1>.xml").write_text("<a/>")
    for query in ['doc("shop/odd.xml")//script', 'string(doc("shop/odd.xml")//note)', f"error((), '{SCRIPT}')"]:
        ask(page, query)
        expect(page.locator("#result")).to_contain_text(SCRIPT)
    ask(page, 'doc("shop/odd.xml")/notes')
    page.get_by_role("button", name="Table").click()
    expect(page.locator("#result")).to_contain_text(SCRIPT)
    ask(page, f"{BOOKS}[title = '{SCRIPT}']", button="Explain")
    expect(page.locator(".tree")).to_contain_text(SCRIPT)
    create_view(page, "odd", SCRIPT)
    expect(page.locator("#view-list")).to_contain_text(SCRIPT)
    page.get_by_role("link", name="Sources").click()
    page.locator("summary b").click()
    expect(page.locator("#page-sources")).to_contain_text("<img src=x")
    assert page.evaluate("[window.ran, document.querySelectorAll('body script, img').length]") == [None, 0]


def test_a_string_that_only_looks_like_xml_makes_a_table(page):
    ask(page, "'<a><b>&amp;LT;&amp;#xe9;</b></a>'")
    page.get_by_role("button", name="Table").click()
    expect(page.locator("#result td")).to_have_text(["&LT;é"])


def table_of(page, query):
    """The rows of the Table tab as a user reads them, with the headings first."""
    ask(page, query)
    page.get_by_role("button", name="Table").click()
    return page.locator("#result tr").evaluate_all("rows => rows.map(row => [...row.cells].map(cell => cell.innerText))")


TABLES = {
    "nested": (
        "<order><by>Ann</by><line><qty>2</qty><price>15</price></line></order>",
        [["by", "line"], ["Ann", "<line>\n  <qty>2</qty>\n  <price>15</price>\n</line>"]],
    ),
    "attributes of children": (
        '<order><ship to="Oslo"/><total in="EUR">30</total></order>',
        [["ship", "total"], ['<ship to="Oslo"/>', '<total in="EUR">30</total>']],
    ),
    "repeated": (
        "<b><by>Doe, Jo</by><by>Ann</by></b>, <b><by>Doe</by><by>Jo, Ann</by></b>",
        [["by"], ["Doe, Jo\nAnn"], ["Doe\nJo, Ann"]],
    ),
    "mixed item": ('<p id="1">2<sup>10</sup> bytes<br/></p>', [["@id", "p"], ["1", "2<sup>10</sup> bytes<br/>"]]),
    "mixed child": ("<r><p>2<sup>10</sup></p></r>", [["p"], ["<p>2<sup>10</sup></p>"]]),
    "empty and missing": (
        '<r a=""><gift/><n>1</n></r>, <r><n>{ " " }</n></r>',
        [["@a", "gift", "n"], ['""', "<gift/>", "1"], ["", "", '" "']],
    ),
    "comments and instructions": (
        "<r><!--old--><?due soon?><n>1<!--or-->2</n></r>",
        [["comment()", "processing-instruction()", "n"], ["<!--old-->", "<?due soon?>", "<n>1<!--or-->2</n>"]],
    ),
    "unlike items": (
        '<buy n="1"/>, <sell n="1"/>, 3',
        [["name()", "@n", "item"], ["buy", "1", ""], ["sell", "1", ""], ["", "", "3"]],
    ),
    "namespaces": (
        '<r xmlns="urn:a" xmlnsx="0"><id>1</id><id xmlns="urn:b">2</id><n>3</n></r>',
        [["@xmlnsx", "id (urn:a)", "id (urn:b)", "n"], ["0", "1", "2", "3"]],
    ),
    "strings that are not quite XML": (
        """ "<a b='1'><c>2</c></a>", "<a><b>1</c></a>" """,
        [["item"], ["<a b='1'><c>2</c></a>"], ["<a><b>1</c></a>"]],
    ),
}


@pytest.mark.parametrize("case", TABLES)
def test_a_table_loses_nothing_and_runs_nothing_together(page, case):
    query, rows = TABLES[case]
    assert table_of(page, query) == rows
    look(page, f"table-{case.replace(' ', '-')}")


def test_a_wide_table_keeps_every_value(page):
    head, row = table_of(page, '<r>{ (1 to 102) ! element { "c" || . } { . } }</r>')
    assert head == [f"c{n}" for n in range(1, 101)] + ["2 more columns"]
    assert row == [str(n) for n in range(1, 101)] + ["c101: 101\nc102: 102"]
    expect(page.get_by_text("These items have 102 columns.")).to_be_in_viewport()
    look(page, "table-wide")


def test_markup_in_a_nested_cell_is_shown_as_text(page):
    image = '<img src="x" onerror="window.ran = true"/>'
    assert table_of(page, f"<r><p>see {image}{SCRIPT}</p></r>") == [["p"], [f"<p>see {image}{SCRIPT}</p>"]]
    assert page.evaluate("[window.ran, document.querySelectorAll('body script, img').length]") == [None, 0]


def follow_link_of_view(page):
    page.get_by_role("link", name="Views").click()
    page.locator("#view-list").get_by_role("button", name="Query").click()
    expect(page.get_by_role("textbox", name="Query")).to_have_value('doc("dear")/node()')


def test_a_link_sets_the_typed_query_aside(server, page):
    server.call("view", "create", "dear", f"{BOOKS}[price > 10]")
    editor = page.get_by_role("textbox", name="Query")
    drafts = page.locator("#drafts code")
    language = page.locator("#ask select[name=language]")
    typed = f"SELECT '{SCRIPT}' AS not_yet_run,\n  'a line that is longer than a phone is wide' FROM"
    editor.fill(typed)
    language.select_option("sql")
    page.get_by_role("link", name="Sources").click()
    page.locator("summary b").click()
    page.locator(".leaf", has_text="price").get_by_role("button").click()
    expect(page.locator("#result")).to_contain_text("<price>55</price>")
    expect(drafts).to_have_text([typed])

    # A link's query is set aside only once the user has changed it.
    page.reload()
    follow_link_of_view(page)
    expect(drafts).to_have_text([typed])
    editor.fill('doc("dear")/node()[2]')
    follow_link_of_view(page)
    expect(drafts).to_have_text(['doc("dear")/node()[2]', typed])
    expect(page.locator("#result")).to_contain_text("Salt")
    look(page, "drafts")

    editor.fill("1 + 1")
    page.get_by_role("button", name="Restore").last.click()
    expect(editor).to_have_value(typed)
    expect(language).to_have_value("sql")
    expect(drafts).to_have_text(["1 + 1", 'doc("dear")/node()[2]'])
    page.get_by_role("button", name="Discard").first.click()
    page.reload()
    expect(drafts).to_have_text(['doc("dear")/node()[2]'])
    expect(editor).to_have_value(typed)


def test_tokens_and_roles_hold(server, page):
    server.call("view", "create", "dear", f"{BOOKS}[price > 10]")
    server.guard()
    reader = server.call("user", "add", "ann", "--read", "dear", "--token-file", "token").strip()
    expect(page.get_by_text("This server needs a token")).to_be_visible()
    expect(page.locator("main")).to_be_hidden()
    sign_in(page, "a-token-that-nobody-has")
    expect(page.locator("#sign-in .error")).to_contain_text("XWAC0001")
    look(page, "sign-in")
    sign_in(page, reader)
    ask(page, BOOKS)
    expect(page.locator("#result")).to_contain_text("XWAC0002")
    page.get_by_role("link", name="Views").click()
    expect(page.locator("#view-list button")).to_have_text(["Query"])
    page.get_by_role("button", name="Sign out ann").click()
    sign_in(page, TOKEN)
    page.get_by_role("link", name="Views").click()
    expect(page.locator("#view-list button")).to_have_text(["Query", "Refresh", "Drop"])


def add_user(server, name, *flags):
    return server.call("user", "add", name, *flags, "--token-file", "token").strip()


def traces(page):
    """Which words of `leave_traces` the tab holds: in the page, hidden or not, in its fields or in its storage."""
    held = page.evaluate("""JSON.stringify([
        document.body.textContent,
        [...document.querySelectorAll("input, textarea, option")].map(field => field.value),
        { ...sessionStorage },
        { ...localStorage },
    ])""")
    return [word for word in ["private", "Harbours", "dear", "shop"] if word in held]


def leave_traces(page):
    """Uses every page of the console as an administrator."""
    create_view(page, "dear", f"{BOOKS}[price > 10]")
    expect(page.locator("#view-news")).to_contain_text("Created dear")
    page.get_by_role("link", name="Query").click()
    page.get_by_role("textbox", name="Query").fill("'a private draft'")
    follow_link_of_view(page)
    page.locator("#ask input[name=context]").fill("shop")
    ask(page, f"{BOOKS}[title != 'private']")
    expect(page.locator("#result")).to_contain_text("Harbours")
    page.get_by_role("button", name="Plan").click()
    expect(page.locator(".tree")).to_contain_text("private")
    page.get_by_role("link", name="Sources").click()
    page.locator("summary b").click()
    expect(page.locator("#page-sources")).to_contain_text("Harbours")
    page.get_by_role("link", name="Nodes").click()
    expect(page.locator("#chart svg")).to_be_visible()
    page.get_by_role("link", name="Views").click()
    page.get_by_label("Definition").fill("'a private definition'")
    assert traces(page) == ["private", "Harbours", "dear", "shop"]


def expect_empty_page_for_bob(server, page):
    expect(page.get_by_text("This server needs a token")).to_be_visible()
    assert traces(page) == []
    sign_in(page, add_user(server, "bob"))
    expect(page.get_by_role("button", name="Sign out bob")).to_be_visible()
    assert page.url == f"http://{server.http}/"
    expect(page.get_by_role("textbox", name="Query")).to_have_value("")
    expect(page.locator("#result, #summary, #drafts, #chart")).to_have_text(["", "", "", ""])
    assert traces(page) == []
    # A browser keeps the fields of forms in its history.
    for _ in range(3):
        page.go_back()
        expect(page.get_by_role("button", name="Sign out bob")).to_be_visible()
        assert traces(page) == []


@pytest.mark.parametrize("ending", ["remove", "renew", "sign out"])
def test_the_next_user_finds_an_empty_page(server, page, ending):
    server.guard()
    sign_in(page, add_user(server, "ann", "--admin"))
    leave_traces(page)
    if ending == "sign out":
        page.get_by_role("button", name="Sign out ann").click()
    else:
        server.call("user", ending, "ann", "--token-file", "token")
    expect_empty_page_for_bob(server, page)


@pytest.mark.parametrize("is_away", [False, True], ids=["tab stays", "tab is away"])
def test_the_first_user_finds_nothing_from_when_the_server_was_open(server, page, is_away):
    leave_traces(page)
    if is_away:
        page.goto(f"http://{server.http}/livez")
    server.guard()
    if is_away:
        page.go_back()
    expect_empty_page_for_bob(server, page)


def wait_for_request(page, held):
    # Playwright runs the handlers of routes only during a call to it.
    wait_until(lambda: page.evaluate("true") and held)


def test_an_answer_under_way_does_not_reach_the_next_user(server, page):
    server.guard()
    sign_in(page, add_user(server, "ann", "--admin"))
    held = []
    page.route("**/query", lambda route: held.append(route))
    ask(page, BOOKS)
    wait_for_request(page, held)
    answer = held[0].fetch()
    assert "Harbours" in answer.text()
    server.call("user", "remove", "ann", "--token-file", "token")
    sign_in(page, add_user(server, "bob"))
    expect(page.get_by_role("button", name="Sign out bob")).to_be_visible()
    # Nothing waits for the answer, neither before it comes nor after.
    expect(page.get_by_role("button", name="Cancel")).to_be_hidden()
    held[0].fulfill(response=answer)
    page.get_by_role("link", name="Views").click()
    expect(page.locator("#view-list")).to_have_text("There is no view yet.")
    assert traces(page) == []


def test_a_late_refusal_does_not_sign_the_next_user_out(server, page):
    server.guard()
    expect(page.get_by_text("This server needs a token")).to_be_visible()
    held = []
    page.route("**/status", lambda route: route.continue_() if "authorization" in route.request.headers else held.append(route))
    wait_for_request(page, held)
    sign_in(page, TOKEN)
    page.get_by_role("textbox", name="Query").fill("111 * 3")
    # The next poll begins only when the page has dealt with the last.
    with page.expect_request("**/status"):
        held[0].continue_()
    assert page.locator("#ask textarea").input_value() == "111 * 3"
    expect(page.get_by_role("button", name="Sign out admin")).to_be_visible()


def test_a_revoked_user_is_told_why_the_page_is_gone(server, page):
    server.guard()
    sign_in(page, add_user(server, "ann"))
    expect(page.get_by_role("button", name="Sign out ann")).to_be_visible()
    server.call("user", "renew", "ann", "--token-file", "token")
    expect(page.locator("#sign-in .error")).to_have_text("The server no longer accepts this tab's token.")
    assert page.evaluate("sessionStorage.length") == 0
    look(page, "revoked")


def test_a_tab_with_a_token_goes_on_when_the_server_has_no_users(server, page):
    server.guard()
    sign_in(page, TOKEN)
    expect(page.get_by_role("button", name="Sign out admin")).to_be_visible()
    page.get_by_role("textbox", name="Query").fill("111 * 3")
    server.stop()
    server.start()
    expect(page.locator("#sign-out")).to_be_hidden()
    page.get_by_role("button", name="Run").click()
    expect(page.locator("#result")).to_have_text("333")
    assert page.evaluate("sessionStorage.getItem('token')") is None


def test_it_keeps_what_was_typed_and_reconnects(server, page):
    expect(page.locator("main")).to_be_visible()
    server.stop()
    ask(page, "111 * 3")
    expect(page.locator("#offline")).to_be_visible()
    server.start()
    expect(page.locator("#offline")).to_be_hidden()
    page.reload()
    page.get_by_role("button", name="Run").click()
    expect(page.locator("#result")).to_have_text("333")


def test_a_page_of_another_site_changes_nothing(server, browser):
    # The form's one field makes a body that is JSON.
    field = """<input name='{"name": "planted", "query": "1' value='1"}'>"""
    form = f'<form method="post" enctype="text/plain" action="http://{server.http}/views">{field}<button>Go</button></form>'
    (server.home / "other.html").write_text(form)
    other = browser.new_page()
    other.goto((server.home / "other.html").as_uri())
    other.get_by_role("button").click()
    expect(other.locator("body")).to_contain_text("a page of another site may not call this server")
    assert "planted" not in server.call("view", "list")
    other.close()


def test_warnings_are_shown_as_text(page, server):
    (server.home / "shop/<b>half.xml").write_text("<store>")
    server.call("source", "add", "feed", "file:shop?bad_files=skip")
    ask(page, 'count(collection("feed"))')
    expect(page.locator("#summary .warning")).to_contain_text("<b>half.xml is not well-formed")
    look(page, "warning")
    ask(page, "1")
    expect(page.locator("#summary .warning")).to_have_count(0)


def test_the_messages_of_trace_are_shown_as_text(page):
    ask(page, 'trace(<b>1</b>, "seen")')
    expect(page.locator("#summary .trace")).to_have_text("Trace: seen: <b>1</b>")
