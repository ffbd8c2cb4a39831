//! Files that are read in runs. Here the runs are tiny, and a server that reads files whole is the reference.

use crate::harness::{Home, Server, gzip};

const PROLOG: &str = "<!-- <a> --><?style x?>\r\n<!DOCTYPE site [ <!-- it's ]> --> <!ELEMENT site ANY> ]>\r\n";

const QUERIES: &[&str] = &[
    "$d",
    "$d//item[price > 20]/name",
    "$d/site/people/person[last()]",
    "($d//name)[17]",
    "count($d//*), count($d//node()), count($d//@*), count($d/node())",
    "$d//@*",
    "$d//text()",
    "$d//comment(), $d//processing-instruction()",
    "$d/site[@v = '>']/regions/*[@id = 'asia']/item/@id",
    "$d/site[people]/regions//item[1]",
    "$d//*[price = 7]",
    "$d//price[. = 9]/../following-sibling::item[1]/@id",
    "$d//item[@id = 'asia3']/ancestor::*/name()",
    "$d//item[@id = 'africa29']/following::name[1]",
    "($d//person | $d//item)[position() mod 7 = 0]/@id",
    "count($d//item/.. | $d/site/regions/*), ($d//person)[1] >> ($d//item)[last()]",
    "$d//*:note",
    "string-length($d/site/regions)",
];

const BY_NAME: &[&str] = &[
    "doc('v')/*",
    "count(doc('v')//*), count(doc('v')/*[@id])",
    "(doc('v')//name[. = 'é12'] | doc('v')//name[. = 'é11'])/text()",
    "doc('v')//name[. = 'é12']/ancestor-or-self::*/name()",
];

fn site() -> String {
    let item = |region: &str, n: usize| {
        let notes = "<p:note>ü<![CDATA[<x>]]> &amp; <b/></p:note>".repeat(if n == 11 { 30 } else { n % 2 });
        format!("\r\n<item id='{region}{n}'><name>é{n}</name><price>{n}</price>{notes}</item>")
    };
    let region =
        |name: &str| format!("<{name} id=\"{name}\">{}</{name}>", (0..30).map(|n| item(name, n)).collect::<String>());
    let people: String = (0..30).map(|n| format!("<person id='{n}'><name>{n}</name></person><!--{n}-->")).collect();
    let regions = region("africa") + &region("asia");
    format!(
        "{PROLOG}<site v='>' xmlns:p='urn:p'><regions>{regions}</regions>text<people\n>{people}</people></site><?end?>"
    )
}

fn declared(encoding: &str) -> String {
    format!("<?xml version='1.0' encoding='{encoding}'?>{}", site())
}

fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|letter| letter as u8).collect()
}

fn query(text: &str) -> String {
    text.replace("$d", "collection('d')")
}

/// The same file in a home that reads it whole, and in one that cuts it.
fn homes(content: &[u8], run: &'static str) -> [Home; 2] {
    [Home::new(), Home::new().with_runs_of(run)].map(|home| {
        home.write("d/site.xml", content);
        home
    })
}

fn assert_agree(whole: &Server, cut: &Server, queries: &[&str]) {
    for text in queries.iter().map(|text| query(text)) {
        let expected = whole.ask_with("off", &text).items;
        assert!(!expected.is_empty(), "{text}");
        assert_eq!(cut.ask_with("prefer", &text).items, expected, "{text}");
    }
}

#[test]
fn answers_are_those_of_the_whole_file_with_any_view() {
    for (run, memory) in [("1", "1GB"), ("400", "1KB")] {
        let homes = homes(site().as_bytes(), run);
        let whole = homes[0].serve(&["d=d"]);
        let cut = homes[1].start(&["serve", "--auto-views", "off", "--source", "d=d", "--memory", memory]);
        assert_agree(&whole, &cut, QUERIES);
        for view in ["$d", "$d//item[price > 10]", "$d/site/regions", "$d//*[@id]", "$d//name"].map(query) {
            [&whole, &cut].iter().for_each(|server| server.view("v", &view));
            assert_eq!(cut.json(&["view", "show", "v"])["items"], whole.json(&["view", "show", "v"])["items"]);
            assert_agree(&whole, &cut, QUERIES);
            assert_agree(&whole, &cut, BY_NAME);
            [&whole, &cut].iter().for_each(|server| drop(server.call(&["view", "drop", "v"]).ok()));
        }
        // The root has text in a later run than its first, and so no sample.
        let [whole, cut] = [&whole, &cut].map(|server| {
            let described = server.call(&["source", "describe", "d"]).ok();
            described.lines().filter(|line| !line.starts_with("/site ")).map(String::from).collect::<Vec<_>>()
        });
        assert_eq!(cut, whole);
    }
}

#[test]
fn packed_files_and_other_encodings_are_cut_too() {
    let utf16 =
        |bytes: fn(u16) -> [u8; 2]| format!("\u{FEFF}{}", declared("UTF-16")).encode_utf16().flat_map(bytes).collect();
    let plain = site().into_bytes();
    let (first, second) = plain.split_at(999);
    let contents: [Vec<u8>; 7] = [
        format!("\u{FEFF}{}", declared("UTF-8")).into(),
        utf16(u16::to_le_bytes),
        declared("UTF-32").chars().flat_map(|letter| u32::from(letter).to_be_bytes()).collect(),
        gzip(&utf16(u16::to_be_bytes)),
        latin1(&declared("ISO-8859-1")),
        latin1(&declared("windows-1252")),
        [gzip(first), gzip(second)].concat(),
    ];
    let reference = Home::new();
    reference.write("d/site.xml", site());
    // The gzip files are below this size until they are unpacked, and a whole file would pass the limit.
    let home = Home::new().with_runs_of("300").with_variable("XWEIR_LARGE_FILE", "3000");
    let home = home.with_variable("XWEIR_RUN_LIMIT", "3000");
    home.write("d/site.xml", "<site/>");
    let (whole, cut) = (reference.serve(&["d=d"]), home.serve(&["d=d"]));
    for content in contents {
        home.write("d/site.xml", content);
        assert_agree(&whole, &cut, &["$d//item", "$d//person[@id > 20]"]);
        cut.call(&["query", &query("$d")]).fails(1, &["XPDY0130", "site.xml: the document", "XWEIR_RUN_LIMIT"]);
    }
}

#[test]
fn only_what_a_query_needs_whole_counts_against_the_limits() {
    let home = Home::new().with_runs_of("2KB").with_variable("XWEIR_RUN_LIMIT", "20KB");
    let records: String = (0..20_000).map(|n| format!("<e><n>{n}</n></e><!--{n:030}-->")).collect();
    home.write("d/big.xml", format!("<r k='1'><all>{records}</all></r>"));
    let server =
        home.start(&["serve", "--auto-views", "off", "--source", "d=d", "--query-memory", "1MB", "--memory", "100KB"]);
    let streams = |mode| {
        for (text, answer) in
            [("count($d//*)", "40002"), ("$d/r[@k = 1]/*/e[n = 7]/string()", "7"), ("$d//n[. = 9]/../name()", "e")]
        {
            server.ask(&query(text)).is(mode, &[answer]);
        }
    };
    streams("source_only");
    server.call(&["query", &query("$d//e[n = 7]/..")]).fails(1, &["XPDY0130", "<all>", "XWEIR_RUN_LIMIT"]);
    server.view("all", &query("$d"));
    server.ask("doc('all')//e[n = 7]").is("view_only", &["<e><n>7</n></e>"]);
    streams("view_only");
    server.call(&["query", "--cache", "only", &query("$d//e[n = 7]/..")]).fails(1, &["XPDY0130", "--query-memory"]);
    streams("view_only");
}

#[test]
fn an_error_names_its_line() {
    let broken = |from: &str, to: &str| site().replacen(from, to, 1).into_bytes();
    let mut bad_utf16: Vec<u8> = declared("UTF-16").encode_utf16().flat_map(u16::to_le_bytes).collect();
    bad_utf16.splice(6000..6000, [0, 0xDC]);
    let cases = [
        broken("é25</name>", "é25</nam>"),
        broken("<item id='asia7'>", "<item id='asia7>"),
        broken("<item id='asia9'>", "<item id='asia9'><q:x/>"),
        broken("</site>", ""),
        broken("<?end?>", "\n<site/>"),
        broken("<!--29-->", "<!--29"),
        latin1(&site().replace(['é', 'ü'], "").replacen("asia20", "é", 1)),
        bad_utf16,
    ];
    let homes = homes(b"<site/>", "200");
    let servers = [&homes[0], &homes[1]].map(|home| home.serve(&["d=d"]));
    for content in cases {
        homes.iter().for_each(|home| home.write("d/site.xml", &content));
        let [whole, cut] = [&servers[0], &servers[1]].map(|server| {
            let done = server.call(&["query", &query("($d//item)[1]")]);
            assert_eq!(done.out, "");
            done.fails(1, &["site.xml is not well-formed XML: line "])
        });
        assert_eq!(cut, whole);
    }
}

#[test]
fn a_file_that_is_edited_during_reads_is_never_seen_mixed() {
    let home = Home::new().with_runs_of("100");
    let version = |digit: usize| format!("<r>{}</r>", format!("<n>{digit}</n>").repeat(2000));
    home.write("d/n.xml", version(0));
    let server = home.serve(&["d=d"]);
    let values = query("distinct-values($d/r/n)");
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let answer = |_| match server.call(&["query", &values]) {
                done if done.code == 0 => Some(done.out),
                done => {
                    done.fails(1, &["XWSO0002"]);
                    None
                }
            };
            let answers: Vec<String> = (0..1000).filter_map(answer).take(20).collect();
            assert!(answers.len() == 20 && answers.iter().all(|out| out.lines().count() == 1), "{answers:?}");
        });
        // The pauses grow, so that reads get through on a slow machine too.
        for edit in (0..).take_while(|_| !reader.is_finished()) {
            home.write("draft", version(edit % 10));
            std::fs::rename(home.path("draft"), home.path("d/n.xml")).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(20 + 2 * edit as u64));
        }
    });
    home.write("d/n.xml", version(7));
    server.ask(&values).is("source_only", &["7"]);
}

#[test]
fn characters_of_several_bytes_survive_the_blocks_of_decoding() {
    let home = Home::new().with_runs_of("10KB");
    home.write("d/t.xml", "<r/>");
    let server = home.serve(&["d=d"]);
    // The second byte of the first is `]`.
    for (encoding, before, letters, after) in
        [("Shift_JIS", &b""[..], &b"\x83\x5D\x88\x9F"[..], &b""[..]), ("ISO-2022-JP", b"\x1B$B", b"%>0!", b"\x1B(B")]
    {
        let record = [b"<t><![CDATA[", before, &letters.repeat(100), after, b"]]></t>"].concat();
        let declaration = format!("<?xml version='1.0' encoding='{encoding}'?><r>");
        home.write("d/t.xml", [declaration.as_bytes(), &record.repeat(1000), b"</r>"].concat());
        server
            .ask_with("off", &query(&format!("count($d/r/t[. = '{}'])", "ゾ亜".repeat(100))))
            .is("source_only", &["1000"]);
    }
}

#[test]
fn every_run_has_the_entities_and_defaults_of_a_dtd_file() {
    let home = Home::new().with_runs_of("100");
    let dtd = |unit| format!("<!ENTITY two '<e>a</e>b<e/>'> <!ATTLIST r v CDATA '1'> <!ATTLIST e unit CDATA '{unit}'>");
    home.write(
        "d/r.xml",
        format!("<!DOCTYPE r SYSTEM 'r.dtd' [<!ENTITY x 'y'>]><r>{}</r>", "<e>&x;</e>&two;".repeat(50)),
    );
    let server = home.serve(&["d=d"]);
    home.write("d/r.dtd", dtd("m"));
    server.view("all", &query("$d"));
    for unit in ["m", "kg"] {
        home.write("d/r.dtd", dtd(unit));
        let text = query("count($d//@*), distinct-values($d/r[@v = 1]/e/@unit), count($d//e[. = 'y'] | $d/r/text())");
        assert_eq!(server.ask(&text).items, ["151", unit, "100"]);
    }
}

#[test]
fn answers_stay_those_of_the_whole_file_through_edits() {
    let homes = homes(site().as_bytes(), "400");
    let (whole, cut) = (homes[0].serve(&["d=d"]), homes[1].serve(&["d=d"]));
    cut.view("v", &query("$d"));
    cut.view("names", &query("$d//name"));
    let mut content = site();
    for (old, new) in [
        ("<item id='africa2'>", "<item id='new'><name>é12</name><price>9</price></item><item id='africa2'>"),
        ("<price>5</price>", ""),
        ("<people\n>", "<people\n><group><person id='x'/></group>"),
        ("<asia id=\"asia\">", "<asia id=\"asia\" more=\"1\">"),
        ("<regions>", "<first/><regions>"),
        ("<!-- <a> -->", "<!-- <a> --><!-- b -->"),
    ] {
        content = content.replacen(old, new, 1);
        homes.iter().for_each(|home| home.write("d/site.xml", &content));
        ["v", "names"].iter().for_each(|view| drop(cut.call(&["view", "refresh", view]).ok()));
        assert_agree(&whole, &cut, QUERIES);
        assert_eq!(cut.json(&["view", "show", "names"])["items"], content.matches("<name>").count());
    }
}

#[test]
fn runs_that_have_moved_are_kept_and_placed_anew() {
    let home = Home::new().with_runs_of("4KB");
    let record = |n: usize| format!("<e k='{}'><n>{n}</n></e>", n % 2);
    let write = |numbers: &[usize]| {
        home.write("d/big.xml", format!("<r>{}</r>", String::from_iter(numbers.iter().map(|&n| record(n)))))
    };
    let mut numbers = Vec::from_iter(0..20_000);
    write(&numbers);
    let server = home.serve(&["d=d"]);
    server.view("odd", &query("$d/r/e[@k = '1']"));
    let stored_values = |server: Server| {
        server.stop();
        let store = sled::open(home.path("xweir-data/store")).unwrap();
        Vec::from_iter(store.scan_prefix(b"c").map(|entry| entry.unwrap().1))
    };
    let before = stored_values(server);

    // The adapter is new, so only the content tells where to cut.
    numbers.splice(100..100, 30_000..30_007);
    write(&numbers);
    let server = home.serve(&[]);
    server.call(&["view", "refresh", "odd"]).ok();
    let expected = Vec::from_iter(numbers.iter().map(usize::to_string));
    let merged = server.ask_with("prefer", &query("$d/r/e/n/text()"));
    assert!(merged.mode == "view_plus_source" && merged.items == expected);
    let after = stored_values(server);
    let new_values = after.iter().filter(|value| !before.contains(value)).count();
    assert!(new_values * 4 < after.len(), "{new_values} of {}", after.len());
    assert!(home.serve(&[]).ask_with("prefer", &query("$d/r/e/n/text()")).items == expected);
}
