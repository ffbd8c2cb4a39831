//! A reader learns nothing beyond its grants, from results, summaries, explanations, lists or errors.

use super::guarded;
use crate::harness::{ADMIN_TOKEN, Answer, BOOKS, Done, Home};

const OPEN_ROWS: &str = "collection('secret')/pay/row[@open]";

#[track_caller]
fn tells_nothing(done: Done) -> Done {
    let said = format!("{}{}", done.out, done.err);
    assert!(
        ["secret", "pay.xml", "classified", "Spy", "@open", "hidden"].iter().all(|word| !said.contains(word)),
        "{said}"
    );
    done
}

#[test]
fn what_is_not_granted_is_refused_alike_whether_it_exists_or_not() {
    let home = Home::with_shop();
    let server = guarded(&home, &[]);
    for (view, definition) in [("hidden", "count(collection('secret')//row)"), ("rows", "collection('secret')//row")] {
        server.as_admin(&["view", "create", view, definition]);
    }
    server.as_admin(&["view", "create", "found", "for $n in ('secr' || 'et', 'shop') return count(collection($n))"]);
    let ann = server.add_reader("ann", &["shop"]);
    let queries = [
        "count(collection('NAME')//row)",
        "collection('NAME')//row",
        "doc('NAME/pay.xml')",
        "doc-available('NAME/pay.xml')",
        "for $n in (<n>NAME</n>, <n>shop</n>) return count(collection($n))",
        "collection('shop')//book[title = collection('NAME')//who]",
        "declare function local:f($n) { if ($n) then local:f(()) else collection('NAME') }; local:f(1)",
    ];
    for query in queries {
        // Often enough for the administrator's plan to take the fast way.
        (0..3).for_each(|_| drop(server.as_admin(&["query", &query.replace("NAME", "secret")])));
        for command in [&["query"][..], &["query", "--cache", "only"], &["explain", "--analyze"]] {
            let [there, absent] = ["secret", "nobody"].map(|name| {
                let asked = server.call_as(&ann, &[command, &[&query.replace("NAME", name)]].concat());
                asked.fails(1, &["XWAC0002"]).replace(name, "NAME")
            });
            assert_eq!(there, absent);
        }
    }
    server
        .call_as(&ann, &["query", "for $n in ('secr' || 'et', 'shop') return count(collection($n))"])
        .fails(1, &["XWAC0002"]);
    server.call_as(&ann, &["query", "--lang", "xql", "--context", "secret", "//who"]).fails(1, &["XWAC0002"]);
    for args in [&["query", "doc('hidden')"][..], &["view", "show", "hidden"], &["source", "describe", "secret"]] {
        server.call_as(&ann, args).fails(1, &["XWAC0002"]);
    }
    server.call_as(&ann, &["query", "doc('shop/../secret/pay.xml')"]).fails(1, &["outside the source"]);
    for args in [&["status"][..], &["source", "list"], &["view", "list"], &["index", "list"]] {
        assert!(!tells_nothing(server.call_as(&ann, args)).ok().contains("dear"));
    }
}

#[test]
fn views_speed_up_a_reader_of_their_source_and_stay_unnamed() {
    let home = Home::with_shop();
    let server = guarded(&home, &[]);
    let total = format!("sum({BOOKS}/price)");
    server.as_admin(&["view", "create", "hidden", &total]);
    server.as_admin(&["index", "create", "dear", "//price"]);
    let ann = server.add_reader("ann", &["shop"]);
    for query in [total, format!("{BOOKS}[price > 50]/title")] {
        let asked =
            tells_nothing(server.call_as(&ann, &["query", "--cache", "prefer", "--format", "json", &query])).ok();
        assert!(Answer::parse(&asked).mode == "view_only" && !asked.contains("dear"), "{asked}");
        let explained =
            tells_nothing(server.call_as(&ann, &["explain", "--analyze", "--cache", "prefer", &query])).ok();
        assert!(
            explained.contains("plan:") && !explained.contains("dear") && !explained.contains("> 10"),
            "{explained}"
        );
    }
    let refusal = server.call_as(&ann, &["query", "--cache", "only", BOOKS]).fails(1, &["XWCA0001"]);
    assert!(!refusal.contains("10"), "{refusal}");
}

#[test]
fn a_grant_on_a_view_shows_its_result_and_nothing_behind_it() {
    let home = Home::with_shop();
    let server = guarded(&home, &[]);
    let copies = format!("for $r in {OPEN_ROWS} return <row>{{$r/*}}</row>");
    server.as_admin(&["view", "create", "path", OPEN_ROWS]);
    server.as_admin(&["view", "create", "computed", &copies]);
    server.as_admin(&["view", "create", "--virtual", "virtual", &copies]);
    let views = ["path", "computed", "virtual"];
    let ann = server.add_reader("ann", &views);
    let ask = |args: &[&str]| tells_nothing(server.call_as(&ann, args));
    for (view, cache) in views.into_iter().flat_map(|view| ["prefer", "off"].map(|cache| (view, cache))) {
        let query = format!("doc('{view}')/row[sum > 5]/(root()//who/text(), ..//sum/text())");
        assert_eq!(ask(&["query", "--cache", cache, &query]).ok(), "Ann\n10\n");
        ask(&["query", "--cache", cache, &format!("doc('{view}')/row ! (base-uri(), document-uri(root()))")]).ok();
        ask(&["explain", "--analyze", "--cache", cache, &format!("doc('{view}')//who")]).ok();
        ask(&["view", "show", view]).ok();
    }
    ask(&["view", "list", "--format", "json"]).ok();
    server.call_as(&ann, &["query", &copies]).fails(1, &["XWAC0002"]);
    home.write("secret/pay.xml", "<pay><classified></pay>");
    for view in views {
        for command in ["query", "explain"] {
            ask(&[command, &format!("doc('{view}')//who")]);
        }
        ask(&["query", &format!("count(doc('{view}')//who)")]).fails(1, &["the server's log"]);
        ask(&["view", "show", view]).ok();
    }
    assert!(server.log().contains("pay.xml"));
}

#[cfg(feature = "sql")]
#[tokio::test(flavor = "multi_thread")]
async fn sql_keeps_to_grants_and_notices_their_end() {
    let home = Home::with_shop();
    home.sql("s.db", "create table hidden (who text, sum text, open integer); insert into hidden values ('Ann', '10', 1), ('Spy', 'classified', 0)");
    let server = guarded(&home, &["--source", "secretdb=sqlite:s.db"]);
    let table = "XMLTABLE('collection(\"secret\")//row' COLUMNS who TEXT, sum TEXT, open INTEGER PATH '@open')";
    let definitions = format!(
        "CREATE VIEW every AS SELECT * FROM {table}; CREATE VIEW staff AS SELECT who, sum FROM every WHERE open + 0 = 1;
         CREATE VIEW rows AS SELECT who, sum FROM secretdb.hidden WHERE length(who) + open = 4"
    );
    server.as_admin(&["query", "--lang", "sql", &definitions]);
    let ann = server.add_reader("ann", &["staff", "rows"]);
    let ask = |statement: &str| server.call_as(&ann, &["query", "--lang", "sql", "--format", "csv", statement]);
    for view in ["staff", "rows"] {
        // The cast would fail on the row that the view leaves out.
        assert_eq!(tells_nothing(ask(&format!("SELECT who FROM {view} WHERE sum::int > 5"))).ok(), "who\r\nAnn\r\n");
        tells_nothing(ask(&format!("EXPLAIN SELECT who FROM {view}"))).fails(1, &["XWAC0002"]);
        tells_nothing(ask(&format!("SELECT who::int FROM {view}"))).fails(1, &["the server's log"]);
        for other in ["every", "nothing", "secretdb.hidden", "nothing.hidden", "hidden", table] {
            ask(&format!("SELECT count(*) FROM {view} v, {other} o")).fails(1, &["XWAC0002"]);
        }
        let passing =
            "XMLTABLE('collection($n)//who' PASSING replace(v.who, 'Ann', 'secret') AS n COLUMNS who TEXT PATH '.')";
        ask(&format!("SELECT * FROM {view} v, {passing} x")).fails(1, &["XWAC0002"]);
    }
    let lists = [
        "pg_class",
        "pg_namespace",
        "pg_views",
        "information_schema.columns",
        "information_schema.views",
        "pg_settings",
    ];
    for list in lists {
        assert!(!tells_nothing(ask(&format!("SELECT * FROM {list}"))).ok().contains("every"));
    }
    tells_nothing(ask("SHOW search_path")).ok();

    let client = server.log_in("ann", &ann).await.unwrap();
    let prepared = client.prepare("SELECT who FROM staff").await.unwrap();
    assert_eq!(client.query_one(&prepared, &[]).await.unwrap().get::<_, String>(0), "Ann");
    server.as_admin(&["user", "revoke", "ann", "staff"]);
    assert_eq!(client.query(&prepared, &[]).await.unwrap_err().code().unwrap().code(), "42501");
    server.as_admin(&["user", "remove", "ann"]);
    assert_eq!(client.simple_query("SELECT 1").await.unwrap_err().code().unwrap().code(), "28P01");
}

#[cfg(feature = "sql")]
#[test]
fn no_expression_of_a_reader_runs_on_a_row_that_its_view_leaves_out() {
    let home = Home::with_shop();
    home.sql(
        "s.db",
        "create table emp (id integer primary key, name text, sal integer);
         insert into emp values (1, 'a', 10), (2, 'b', 20), (3, 'boss', 999);
         create table many (i integer);
         insert into many with recursive n(i) as (select 1 union all select i + 1 from n where i < 5000) select i from n",
    );
    let server = guarded(&home, &["--source", "db=sqlite:s.db"]);
    let definitions = "CREATE VIEW ab AS SELECT id, name, sal FROM db.emp WHERE abs(sal) < 100;
        CREATE VIEW sorted AS SELECT * FROM ab ORDER BY id DESC; CREATE VIEW empty AS SELECT i FROM db.many WHERE abs(i) < 0";
    server.as_admin(&["query", "--lang", "sql", definitions]);
    let ann = server.add_reader("ann", &["ab", "sorted", "empty"]);
    let rows = |statement: &str| {
        let answer = server.call_as(&ann, &["query", "--lang", "sql", "--format", "csv", statement]).ok();
        answer.lines().skip(1).collect::<Vec<_>>().join(" ")
    };
    let probe = "1 / (CASE WHEN name LIKE 'bo%' AND sal > 500 AND id > 0 THEN 0 ELSE 1 END)";
    for (statement, expected) in [
        ("SELECT sal, PROBE FROM ab", "10,1 20,1"),
        ("SELECT sal, PROBE FROM ab LIMIT 5", "10,1 20,1"),
        ("SELECT sal, PROBE FROM sorted", "20,1 10,1"),
        ("SELECT sal FROM ab WHERE PROBE = 1", "10 20"),
        ("SELECT sal FROM ab ORDER BY PROBE, sal LIMIT 1", "10"),
        ("SELECT sum(PROBE) FROM ab", "2"),
        ("SELECT count(*) FROM ab JOIN (VALUES (1)) v (n) ON n = PROBE", "2"),
        ("SELECT n FROM (VALUES (1)) v (n) WHERE EXISTS (SELECT 1 FROM ab WHERE PROBE = n)", "1"),
        ("SELECT count(*) FROM empty WHERE 1 / (CASE WHEN random() < 2 THEN 0 ELSE 1 END) = 1", "0"),
    ] {
        assert_eq!(rows(&statement.replace("PROBE", probe)), expected, "{statement}");
    }
}

#[cfg(feature = "sql")]
#[tokio::test(flavor = "multi_thread")]
async fn a_portal_runs_with_the_grants_of_its_execution() {
    let home = Home::with_shop();
    let server = guarded(&home, &[]);
    server.as_admin(&["query", "--lang", "sql", crate::sql::BOOKS]);
    let ann = server.add_reader("ann", &["books", "secret"]);
    let mut client = server.log_in("ann", &ann).await.unwrap();
    let transaction = client.transaction().await.unwrap();
    let bind = async || transaction.bind("SELECT id FROM books", &[]).await.unwrap();
    let (first, second) = (bind().await, bind().await);
    server.as_admin(&["user", "revoke", "ann", "secret"]);
    assert_eq!(transaction.query_portal(&first, 0).await.unwrap().len(), 4);
    server.as_admin(&["user", "revoke", "ann", "books"]);
    assert_eq!(transaction.query_portal(&second, 0).await.unwrap_err().code().unwrap().code(), "42501");
}

#[test]
fn a_source_that_fails_does_not_show_a_reader_where_it_lies() {
    let home = Home::with_shop();
    home.write("hidden/a.xml", "<a/>");
    home.sql("hidden/s.db", "create table t (id integer primary key)");
    let server = guarded(&home, &["--source", "db=sqlite:hidden/s.db", "--source", "files=hidden"]);
    server.as_admin(&["view", "create", "all", "collection('files')/a"]);
    let ann = server.add_reader("ann", &["db", "files", "all"]);
    std::fs::remove_dir_all(home.path("hidden")).unwrap();
    let fails = |args: &[&str], source: &str| {
        server.call_as(ADMIN_TOKEN, args).fails(1, &["hidden"]);
        tells_nothing(server.call_as(&ann, args)).fails(1, &["XWSO0001", &format!("source `{source}` failed")]);
    };
    for (source, query) in
        [("db", "count(doc('db/t')//row)"), ("files", "collection('files')"), ("files", "doc('all')")]
    {
        fails(&["query", query], source);
        fails(&["explain", "--analyze", query], source);
        fails(&["source", "describe", source], source);
    }
    #[cfg(feature = "sql")]
    fails(&["query", "--lang", "sql", "SELECT * FROM db.t"], "db");
    server.call_as(ADMIN_TOKEN, &["view", "refresh", "all"]).fails(1, &["hidden"]);
    tells_nothing(server.call_as(&ann, &["view", "list", "--format", "json"])).ok();
    assert!(server.log().contains("hidden/s.db"));
}
