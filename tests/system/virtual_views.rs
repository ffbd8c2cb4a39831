use xweir_test_databases::Kind;

use crate::harness::{BOOKS, Home, Server};
use crate::statements::{ALBUMS, ARTISTS, cost, music};

const ARTIST: &str = "doc('music')/music/artist";

#[track_caller]
fn define(server: &Server, name: &str, definition: &str) {
    server.call(&["view", "create", "--virtual", name, definition]).ok();
}

fn define_music(server: &Server) {
    let definition = format!(
        "<music>{{
           for $r in {ARTISTS}
           let $albums := {ALBUMS}[artist = $r/id]
           return <artist id='{{$r/id}}' albums='{{count($albums)}}'>{{
             $r/name, $r/country, if ($r/country) then () else <stateless/>,
             for $a in $albums order by xs:decimal($a/price) descending return <album price='{{$a/price}}'>{{$a/title/text()}}</album>
           }}</artist>
         }}</music>"
    );
    define(server, "music", &definition);
}

#[test]
fn a_query_reads_only_what_it_needs_of_a_virtual_view() {
    let albums = r#"<album price="5.50">T5</album><album price="4.50">T4</album><album price="3.50">T3</album><album price="2.50">T2</album><album price="1.50">T1</album>"#;
    let second = format!(r#"<artist id="2" albums="5"><name>A2</name><country>C2</country>{albums}</artist>"#);
    let cases = [
        (format!("{ARTIST}[@id = 2]"), second.as_str(), 3, 1),
        (format!("{ARTIST}[album = 'T7']/name/text()"), "A4", 1, 1),
        (format!("{ARTIST}[not(album)][@id < 4]/@id"), "1 3", 1, 2),
        ("doc('music')//artist[name = 'A4']/album[@price > 5]/text()".into(), "T6", 1, 1),
        ("count(doc('music')//album)".into(), "100", 1, 1),
        (format!("{ARTIST}[stateless][@id < 30]/@albums"), "5 5", 2, 2),
        (format!("(for $r in {ARTIST} where $r/album order by xs:integer($r/@id) return $r)[1]"), &second, 4, 1),
        ("doc('music')//album[. = 'T7']/../name/text()".into(), "A4", 3, 1),
    ];
    for kind in Kind::ALL {
        let (home, database) = (Home::new(), music(kind));
        let server = home.serve(&[&format!("db={}", database.url())]);
        define_music(&server);
        for (query, answer, requests, items) in &cases {
            assert_eq!(cost(&server, query), (answer.to_string(), *requests, *items), "{kind:?}: {query}");
        }
    }
}

#[test]
fn path_views_over_a_virtual_view_answer_in_every_mode_and_stay_fresh() {
    for kind in Kind::ALL {
        let (home, database) = (Home::new(), music(kind));
        let source = format!("db={}", database.url());
        let server = home.serve(&[&source]);
        define_music(&server);
        server.view("first", &format!("{ARTIST}[country = 'C1']"));
        let titles = format!("{ARTIST}[country = 'C1'][@id = 4]/album[1]/text()");
        server.ask(&titles).is("view_only", &["T6"]);
        let rest = server
            .ask(&format!("{ARTIST}[@id > 36]/name/text()"))
            .is("view_plus_source", &["A37", "A38", "A39", "A40"]);
        assert_eq!(rest.summary["source_items"], 3, "the artist with no country is in the remainder");
        database.execute("update album set price = 9 where id = 8").unwrap();
        server.ask(&titles).is("view_plus_source", &["T8"]);
        server.stop();

        let server = home.serve(&[&source]);
        server.ask(&titles).is("view_only", &["T8"]);
        server.call(&["view", "drop", "music"]).fails(1, &["needed by the view `first`"]);
        database.execute("alter table album drop column title").unwrap();
        server.ask(&titles).is("view_plus_source", &[]);
        database.execute("drop table album").unwrap();
        server.call(&["query", &titles]).fails(1, &["source `db`", "no table `album`"]);
    }
}

#[test]
fn a_large_document_streams_in_parts_and_its_holes_are_filled() {
    let home = Home::new();
    home.sql(
        "s.db",
        "create table head (id integer primary key); create table line (head integer, note text);
         with recursive n(i) as (select 1 union all select i + 1 from n where i < 3000) insert into head select i from n;
         insert into line select a.id, printf('%.90c<', 'x') from head a, head b where b.id <= a.id % 9",
    );
    let server = home.serve(&["db=sqlite:s.db"]);
    let definition = "<all><first/>{
        for $h in doc('db/head')/head/row
        return <head id='{$h/id}'>{for $l in doc('db/line')/line/row where $l/head = $h/id return $l/note}<end/></head>
    }</all>";
    define(&server, "all", definition);
    let whole = server.ask(definition).items;
    assert!(whole[0].len() > 1 << 20);
    assert!(server.ask("doc('all')").items == whole && server.ask("doc('all')/all").items == whole);

    let heads = server.ask("doc('all')/all/*");
    server.view("notes", "doc('all')/all/head/note");
    let filled = server.ask("doc('all')/all/*");
    assert!(filled.items == heads.items && filled.mode == "view_plus_source");
    assert_eq!([&heads, &filled].map(|answer| answer.summary["source_requests"].clone()), [2, 1]);
}

#[test]
fn a_virtual_view_over_several_sources_has_path_views_too() {
    let (home, database) = (Home::with_shop(), music(Kind::Sqlite));
    let server = home.serve(&[&format!("db={}", database.url()), "shop=shop"]);
    let definition = format!("for $b in {BOOKS} return <book>{{$b/title, {ARTISTS}[id = $b/@id]/country}}</book>");
    define(&server, "books", &definition);
    server.view("first", "doc('books')/book[country = 'C1']");
    let first = "doc('books')/book[country = 'C1']/title/text()";
    server.ask(first).is("view_only", &["Seven", "Twice"]);
    server.ask("doc('books')/book/title/text()").is("view_plus_source", &["Seven", "Tides", "Unpriced", "Twice"]);
    database.execute("update artist set country = 'C1' where id = 2").unwrap();
    server.ask(first).is("view_plus_source", &["Seven", "Tides", "Twice"]);
    home.write("shop/west.xml", "<store/>");
    server.ask(first).is("view_plus_source", &["Seven", "Tides"]);
}

#[test]
fn a_wrong_definition_is_refused_and_leaves_nothing() {
    let (home, database) = (Home::new(), music(Kind::Sqlite));
    let server = home.serve(&[&format!("db={}", database.url())]);
    let create = |definition: &str| server.call(&["view", "create", "--virtual", "v", definition]);
    create("<v>{doc('db/artists')//row}</v>").fails(1, &["no table `artists`", "`artist`"]);
    create("<v>{doc('v')}</v>").fails(1, &["cycle"]);
    create("<v>{1 +}</v>").fails(1, &["XPST0003", "line 1"]);
    assert_eq!(server.json(&["view", "list"]), serde_json::json!([]));
}
