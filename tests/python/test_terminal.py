"""The shell and the command line, through a pseudo-terminal."""

import io
import os
import re
import signal
import subprocess

import pexpect
import pytest
from conftest import XWEIR, wait_until

ENDLESS = "count(for $a in 1 to 1000000, $b in 1 to 1000000 where string($a * $b) = 'x' return 1)"


@pytest.fixture
def spawn(server):
    started = []

    def start(*arguments, **variables):
        own = {"TERM": "xterm", "NO_COLOR": "1", "XWEIR_SERVER": server.address, "XDG_STATE_HOME": str(server.home)}
        child = pexpect.spawn(
            XWEIR, list(arguments), cwd=server.home, env=os.environ | own | variables, timeout=60, encoding="utf-8"
        )
        child.setwinsize(40, 200)
        started.append(child)
        return child

    yield start
    for child in started:
        child.close(force=True)


def at_prompt(shell):
    # The editor turns bracketed paste on when it takes the keys.
    shell.expect_exact("\x1b[?2004h")
    return shell


def enter(shell, keys, *expected):
    at_prompt(shell).send(keys)
    for text in expected:
        shell.expect(text)


def is_running(server):
    command = ["curl", "--silent", "--noproxy", "*", f"http://{server.http}/metrics"]
    return "xweir_queries_running 1" in subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_queries_span_lines_and_end_with_a_summary(spawn):
    shell = spawn("shell")
    enter(shell, '\\create dear collection("shop")//book[price > 10]\r', "created the path view dear: 3 items")
    query = 'for $b in collection("shop")//book\rwhere $b/price > 60\rreturn $b/title\r'
    enter(shell, query, "<title>Salt</title>", r"1 item in [\d.]+.?s, view_only: from view dear; sources sent nothing")
    enter(shell, '\\explain collection("shop")//book\r', "view_plus_source", "source shop is sent")
    enter(shell, "\\views\r", "dear +path")
    enter(shell, "\\veiws\r", r"nearest is `\\views`")
    enter(shell, "1 ) 2\r", "XPST0003")
    enter(shell, "\\lang xql\r")
    enter(shell, "\\context shop\r", "xql> ")
    enter(shell, "store/book[price = 8]/title\r", "Harbours")
    enter(shell, "\\lang sql\r")
    enter(shell, "select 6 *\r7 as n;\r", "42", "1 row in")
    enter(shell, "\x04", pexpect.EOF)
    assert shell.wait() == 0


def test_namespaces_hold_for_the_rest_of_the_session(spawn):
    shell = spawn("shell")
    enter(shell, 'declare namespace a = "urn:a";\r\r', "hold for the rest of the session")
    enter(shell, "namespace-uri(<a:x/>)\r", "urn:a\r")
    enter(shell, 'declare namespace a = "urn:b"; 20 + 22\r', "42")
    enter(shell, "namespace-uri(<a:x/>)\r", "urn:b\r")


def test_history_outlasts_the_shell(spawn):
    first = spawn("shell")
    enter(first, "20 +\r22\r", "42")
    enter(first, "\x04", pexpect.EOF)
    enter(spawn("shell"), "\x1b[A\r", "42")


def test_tab_completes_what_the_data_has(server, spawn):
    server.call("view", "create", "dearest", 'collection("shop")//book[price > 60]')
    shell = spawn("shell")

    def completes():
        enter(shell, 'string-jo\tcollection("sh\t")//boo\t[@i\t = 2]/aut\t)\r')
        return shell.expect(["Jane", "item in", "error"]) == 0

    # The names are learned in the background.
    wait_until(completes)
    enter(shell, 'doc("deare\t")//tit\t\r', "Salt")
    enter(shell, "\\sour\t\r", "ADAPTER")


@pytest.mark.parametrize("flags", [[], ["--source", "shop=shop"]])
def test_ctrl_c_cancels_the_query_and_not_the_shell(server, spawn, flags):
    shell = spawn("shell", *flags)
    enter(shell, "half typed\x03")
    enter(shell, f"(1 to 500000, {ENDLESS})\r", "\n1000\r")
    # With a source of its own, the shell does not ask the server.
    wait_until(lambda: flags or is_running(server))
    shell.sendintr()
    shell.expect("cancelled")
    wait_until(lambda: not is_running(server))
    enter(shell, 'count(collection("shop")//book) * 111\r', "444")


def test_the_shell_keeps_the_query_and_reconnects(server, spawn):
    shell = spawn("shell")
    enter(shell, "1\r", "1 item")
    server.stop()
    enter(shell, "111 * 3\r", "gone away")
    enter(shell, "\r", "gone away")
    server.start()
    enter(shell, "\r", "reconnected", "333")


def test_the_shell_highlights_unless_told_not_to(spawn):
    enter(spawn("shell", NO_COLOR=""), "for $a in 1", "\x1b\\[34mfor\x1b\\[0m \x1b\\[36m\\$a")
    plain = spawn("shell")
    plain.logfile_read = io.StringIO()
    enter(plain, "for $a in 1 return <a/>\r", "1 item")
    assert not re.search("\x1b\\[[0-9;]*m", plain.logfile_read.getvalue())


@pytest.mark.parametrize(
    ("script", "code", "printed"),
    [
        ("1 +\n2\n\\lang sql\nselect 1 as;\nselect 2;\n", 1, "3\n"),
        ("1\n+ 1\n3\n4;\n-5", 0, "2\n3\n4\n-5\n"),
        ("(: a :)\n\ndeclare variable $a := 1;\n\n$a\n\\q;\n2", 0, "1\n"),
        ("\\lang sql;\n-- a\n\\format xml\nselect 1 as a\n\nwhere false;\nselect 2 as a", 0, "<row><a>2</a></row>\n"),
        ("for $a in 1\n", 1, ""),
    ],
)
def test_a_piped_script_runs_whole_up_to_its_first_failure(server, script, code, printed):
    done = subprocess.run(
        [XWEIR, "shell", "--server", server.address], input=script, capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stdout) == (code, printed)


def test_xml_is_indented_on_a_terminal_and_exact_in_a_pipe(server, spawn):
    xml = '<a x="1"><b>one <i><u/></i></b><c> </c><!--d--></a>'
    query = f"parse-xml('{xml}')"
    assert server.call("query", query) == f"{xml}\n"
    indented = '<a x="1">\r\n  <b>one <i><u/></i></b>\r\n  <c> </c>\r\n  <!--d-->\r\n</a>\r\n'
    assert spawn("query", query).read().startswith(indented)
    assert '\x1b[32m"1"\x1b[0m' in spawn("query", query, NO_COLOR="").read()


@pytest.mark.parametrize("flags", [[], ["--format", "json"], ["--format", "csv"], ["--format", "table"]])
@pytest.mark.parametrize("query", ["//bell", "string(//bell)", "error((), string(//bell))", "$escape"])
def test_no_control_character_of_the_data_reaches_the_terminal(spawn, flags, query):
    shown = spawn("query", "--context", "shop", "--bind", "escape=\x1b[31m", *flags, query).read()
    assert "31m" in shown
    assert not set(shown.replace("\r\r\n", "").replace("\r\n", "")) & set("\x9b\x1b\r")


def test_a_fill_shows_its_progress(server, spawn):
    # It never ends, so the bar has time to show.
    slow = 'for $d in collection("shop") return ' + ENDLESS.replace("'x'", "name($d/*)")
    creating = spawn("view", "create", "slow", slow)
    creating.expect(r"slow \[[=> ]+\] \d/3 files")
    creating.kill(signal.SIGINT)
