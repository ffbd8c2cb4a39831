//! Views as columns: what is loaded, what is damaged, and what does not fit.

use crate::harness::{Home, Server, wait_until};

const ROWS: &str = "collection('d')/r/row";

/// Each row has a number, a date and a text that does not compress.
fn rows(count: usize) -> String {
    let mut random = fastrand::Rng::with_seed(1);
    let row = |n: usize| {
        let noise: String = (0..100).map(|_| random.alphanumeric()).collect();
        format!("<row id='{n}'><price>{n}.50</price><day>2024-01-{:02}</day><note>{noise}</note></row>", n % 28 + 1)
    };
    format!("<r>{}</r>", (0..count).map(row).collect::<String>())
}

fn memory(server: &Server, component: &str) -> u64 {
    server.json(&["view", "show", "v"])["memory"][component].as_u64().unwrap()
}

#[test]
fn only_the_columns_that_a_query_reads_are_loaded() {
    let home = Home::new();
    home.write("d/a.xml", rows(5000));
    let server = home.start(&["serve", "--auto-views", "off", "--source", "d=d", "--http-listen", "127.0.0.1:0"]);
    server.view("v", "collection('d')");
    server
        .ask(&format!("sum({ROWS}/price ! xs:decimal(.)), max({ROWS}/day ! xs:date(.))"))
        .is("view_only", &["12500000", "2024-01-28"]);
    let (structure, few) = (memory(&server, "structure"), memory(&server, "values"));
    assert!((100_000..150_000).contains(&structure) && (10_000..40_000).contains(&few), "{structure}, {few}");
    server.ask(&format!("sum({ROWS}/note ! string-length())")).is("view_only", &["500000"]);
    assert!((500_000..510_000).contains(&(memory(&server, "values") - few)));
    let metric = server.metric(r#"xweir_view_memory_bytes{view="v",component="values"}"#);
    assert_eq!(metric, Some(memory(&server, "values") as f64));
    assert!(server.call(&["view", "show", "v"]).ok().contains(": structure "));
}

#[test]
fn a_damaged_column_is_never_read_as_data() {
    let home = Home::new();
    home.write("d/a.xml", rows(5000));
    let server = home.serve(&["d=d"]);
    server.view("v", "collection('d')");
    let notes = format!("string-join({ROWS}/note)");
    let expected = server.ask_with("off", &notes).items;
    server.stop();
    {
        let store = sled::open(home.path("xweir-data/store")).unwrap();
        let (key, value) = store.scan_prefix(b"c").nth(150).unwrap().unwrap();
        let mut damaged = value.to_vec();
        damaged[1000] ^= 1;
        store.insert(key, damaged).unwrap();
        store.flush().unwrap();
    }
    let server = home.serve(&[]);
    server.ask(&format!("count({ROWS}[price > 10])")).is("view_only", &["4990"]);
    assert!(!server.log().contains("damaged"));
    assert_eq!(server.ask(&notes).items, expected);
    assert!(server.log().contains("damaged") && !server.log().contains("panicked"));
    let answer =
        wait_until("the view to be filled again", || Some(server.ask(&notes)).filter(|it| it.mode == "view_only"));
    assert_eq!(answer.items, expected);
}

#[test]
fn chunks_that_a_sort_keeps_count_against_the_query() {
    let home = Home::new();
    (0..20).for_each(|file| home.write(&format!("d/{file}.xml"), rows(2000)));
    let server =
        home.start(&["serve", "--auto-views", "off", "--source", "d=d", "--memory", "1MB", "--query-memory", "5MB"]);
    server.view("v", "collection('d')");
    let first_by =
        |key: &str| format!("(for $r in {ROWS}[@id < 100] order by $r/{key} return $r/@id/string())[last()]");
    server.ask_with("only", &first_by("number(price)")).is("view_only", &["99"]);
    let by_note = format!("for $r in {ROWS} order by $r/note return $r/@id/string()");
    server.call(&["query", "--cache", "only", &by_note]).fails(1, &["XPDY0130", "--query-memory"]);
    assert!(server.json(&["status"])["hot_bytes"].as_u64().unwrap() <= 1_000_000);
    server.ask_with("only", &format!("count({ROWS}[@id = 7])")).is("view_only", &["20"]);
}

#[test]
fn a_view_larger_than_memory_gets_an_index_and_keeps_it_through_a_scan() {
    let home = Home::new();
    (0..20).for_each(|file| home.write(&format!("d/{file}.xml"), rows(200).replace("id='", &format!("id='{file}-"))));
    let server = home.start(&["serve", "--auto-views", "off", "--source", "d=d", "--memory", "520KB"]);
    server.view("v", "collection('d')");
    let look_up = || server.ask_with("only", &format!("{ROWS}[@id = '7-7']/price/text()")).is("view_only", &["7.50"]);
    (0..3).for_each(|_| drop(look_up()));
    assert_eq!(look_up().summary["indexes"].as_array().unwrap().len(), 1);
    server.ask_with("only", &format!("sum({ROWS}/note ! string-length())")).is("view_only", &["400000"]);
    assert_eq!(look_up().summary["indexes"].as_array().unwrap().len(), 1);
}

/// With so many rows, columns get codes and types. Some elements are missing, empty or mixed.
fn varied_rows(numbers: std::ops::Range<i64>) -> String {
    let row = |n: i64| {
        let optional = ["", "<o/>", "<o>7</o>", "<o>x</o>"][n as usize % 4];
        let mixed = ["go<b>ld</b>", "<b>g</b>o<i/>ld!", "<b>gold</b>", "gol<!--x-->e", "g"][n as usize % 5];
        format!(
            "<row id='{}' k='k{}'><few>{}</few><fixed>{}.{:02}</fixed><short>{}</short><day>19{:02}-03-01</day>\
             <at>1969-12-31T23:{:02}:00{}</at>{optional}<m>{mixed}</m></row>",
            n - 50,
            n % 7,
            n % 5,
            n * 3,
            n % 100,
            n as f64 / 8.0,
            n % 100,
            n % 60,
            ["", ".25"][n as usize % 2],
        )
    };
    format!("<r>{}</r>", numbers.map(row).collect::<String>())
}

fn serve_varied_rows(home: &Home) -> Server<'_> {
    for (name, rows) in [("a", 0..400), ("b", 400..403), ("c", 403..500)] {
        home.write(&format!("d/{name}.xml"), varied_rows(rows));
    }
    let server = home.serve(&["d=d"]);
    server.view("v", "collection('d')");
    server
}

#[test]
fn codes_and_types_change_no_answer() {
    let home = Home::new();
    let server = serve_varied_rows(&home);
    for query in [
        "$r[@k = 'k3'][few != '2']/@id, $r[@id = '-7' or @id = '07' or fixed = '9.03' or fixed = '9.030']/@k",
        "$r[fixed > 700.5][short <= 40]/@id, $r[few = (1, 4)][day >= '1990']/@id, $r[contains(at, '59:00.2')]/@id",
        "count($r[o = '']), count($r[o != 'x']), count($r[o < '7']), count($r[number(o) = 7]), count($r[not(o)])",
        "$r[contains(m, 'gold')]/@id, count($r[m = 'gole']), count($r[starts-with(short, '1')])",
        "sum($r/@id ! xs:integer(.)), sum($r/few ! xs:integer(.)), avg($r/fixed ! xs:decimal(.)), sum($r/short)",
        "min($r/short ! xs:decimal(.)), max($r/fixed ! xs:decimal(.)), sum($r[few = 1]/short ! xs:decimal(.))",
        "try { sum($r/short ! xs:integer(.)) } catch * { $err:code }, try { count($r[o > 1]) } catch * { $err:code }",
        "$r ! (xs:date(day), xs:dateTime(at), xs:decimal(fixed), xs:double(short), xs:integer(@id))",
        "for $x in $r group by $k := $x/@k return ($k, count($x)), for $x in $r group by $o := string($x/o) return $o",
        "for $x in $r, $y in $r[@id < 5] where $x/few = $y/@id return $x/@id || $y/@k",
        "for $x in $r order by $x/at descending, $x/fixed return $x",
    ] {
        // New trees keep their values as they were written.
        let plain = query.replace("$r", "$rows");
        let plain = format!("let $rows := <all>{{{ROWS}}}</all>/row return ({plain})");
        let answer = server.ask_with("only", &query.replace("$r", ROWS));
        assert!(answer.items.len() > 1 && answer.items == server.ask_with("off", &plain).items, "{query}");
    }
}

#[cfg(feature = "sql")]
#[test]
fn sql_takes_typed_values_as_it_would_read_their_text() {
    let home = Home::new();
    let server = serve_varied_rows(&home);
    let select = |columns: &[(&str, &str)], path: fn(&str) -> String| {
        let column = |(at, (name, of)): (usize, &(&str, &str))| format!("c{at} {of} path '{}'", path(name));
        let columns = Vec::from_iter(columns.iter().enumerate().map(column)).join(", ");
        let table = format!("xmltable('collection(\"d\")/r/row' columns {columns})");
        server.call(&["query", "--lang", "sql", &format!("select * from {table}")])
    };
    let columns = [
        ("@id", "smallint"),
        ("@id", "bigint"),
        ("few", "integer"),
        ("fixed", "numeric(8,3)"),
        ("fixed", "numeric(8,1)"),
        ("short", "double precision"),
        ("short", "numeric"),
        ("day", "date"),
        ("at", "timestamp"),
        ("day", "timestamp"),
        ("self::*[@k = \"k1\"]/few", "integer"),
    ];
    let typed = select(&columns, str::to_string).ok();
    assert!(typed.lines().count() > 500 && typed == select(&columns, |path| format!("{path}/string()")).ok());
    select(&[("fixed", "numeric(4,2)")], str::to_string).fails(1, &["102.34", "does not fit", "a.xml"]);
}
