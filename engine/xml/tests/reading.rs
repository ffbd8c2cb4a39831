use xweir_xml::{Malformed, Origin, Strictness, read, read_with, resolve_all};

type Files<'a> = &'a [(&'a str, &'a str)];

fn open(files: Files, name: &str) -> Result<Vec<u8>, String> {
    files.iter().find(|file| file.0 == name).map(|file| file.1.into()).ok_or_else(|| "is missing".into())
}

fn parse(xml: &str, files: Files) -> Result<String, Malformed> {
    read_with(xml.as_bytes(), Origin::Constructed, Strictness::Strict, &mut |name| open(files, name))
        .map(|segment| segment.to_xml(0))
}

#[track_caller]
fn refused(xml: &str, files: Files, says: &str) {
    let error = parse(xml, files).unwrap_err().to_string();
    assert!(error.contains(says), "{error}");
}

#[test]
fn every_encoding_gives_the_same_text() {
    let declared = |label: &str, text: &[u8]| {
        [format!("<?xml version='1.0' encoding='{label}'?>\r\n<r>").as_bytes(), text, b"</r>"].concat()
    };
    let wide = |xml: &str, unit: fn(u16) -> [u8; 2]| xml.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    let wider = |xml: &str, unit: fn(u32) -> [u8; 4]| xml.chars().flat_map(|c| unit(c as u32)).collect::<Vec<_>>();
    for (bytes, text) in [
        (declared("ISO-8859-1", b"\x80\xE9"), "\u{80}é"),
        (declared("latin1", b"\x80\xE9"), "\u{80}é"),
        (declared("windows-1252", b"\x80\xE9"), "€é"),
        (declared("Shift_JIS", b"\x93\xFA\x96\x7B"), "日本"),
        (declared("EUC-KR", b"\xC7\xD1"), "한"),
        (declared("cp949", b"\xC7\xD1"), "한"),
        (declared("IBM850", b"\x94\xE1"), "öß"),
        (declared("Cp437", b"\x94\x9B"), "ö¢"),
        (declared("IBM00858", b"\xD5"), "€"),
        (declared("ISO8859_1", b"\x80\xE9"), "\u{80}é"),
        (declared("ISO8859_15", b"\xA4"), "€"),
        (declared("MS1251", b"\xE4"), "д"),
        (declared("KOI8_R", b"\xC4"), "д"),
        (declared("EUC_JP", b"\xC6\xFC"), "日"),
        (declared("MacRoman", b"\x8E"), "é"),
        (declared("UTF-8", b"a\r\nb\rc\r\r\n"), "a\nb\nc\n\n"),
        (wide("\u{FEFF}<r>𝄞\r\n</r>", u16::to_le_bytes), "𝄞\n"),
        (wide("<?xml version='1.0' encoding='UTF-16BE'?><r>𝄞</r>", u16::to_be_bytes), "𝄞"),
        (wider("\u{FEFF}<r>𝄞</r>", u32::to_le_bytes), "𝄞"),
        (wider("<r>𝄞</r>", u32::to_be_bytes), "𝄞"),
    ] {
        assert_eq!(read(&bytes, Origin::Constructed).unwrap().value(0), text);
    }
}

#[test]
fn an_invalid_byte_comes_with_its_line_and_encoding() {
    let cases: [(&[u8], usize, &str); 4] = [
        (b"<r>\r\r\n\n\xE9</r>", 4, "0xE9 is not valid UTF-8"),
        (b"<?xml version='1.0' encoding='EUC-KR'?>\n<r>\xFF</r>", 2, "0xFF is not valid EUC-KR"),
        (b"\xFF\xFE<\0r\0>\0\n\0\x01\xD8<\0", 2, "not valid UTF-16LE"),
        (b"<?xml version='1.0' encoding='klingon'?><r/>", 1, "\"klingon\" is unknown"),
    ];
    for (bytes, line, cause) in cases {
        let error = read(bytes, Origin::Constructed).unwrap_err();
        assert!(error.line == line && error.cause.contains(cause), "{error}");
    }
    let error = read_with(b"<!DOCTYPE r SYSTEM 'r.dtd'><r/>", Origin::Constructed, Strictness::Strict, &mut |_| {
        Ok(b"\n\n\xE9".into())
    });
    assert!(error.unwrap_err().cause.starts_with("in r.dtd, line 3: the byte 0xE9 is not valid UTF-8"));
}

fn leniently(xml: &str) -> Result<String, Malformed> {
    let segment = read_with(xml.as_bytes(), Origin::Constructed, Strictness::Lenient, &mut |name| open(&[], name))?;
    Ok(segment.to_xml(0))
}

#[test]
fn what_has_one_meaning_is_read_only_by_the_lenient_reader() {
    for (xml, read_as) in [
        (" \r\n<?xml version='1.0'?><r/>", "<r/>"),
        ("\u{FEFF}\n<?xml version='1.0'?><r/>", "<r/>"),
        ("<?xml version='1.1'?><r a='&#1;'>&#x1b;a\u{85}b\r\u{85}c</r>", "<r a=\"\u{1}\">\u{1B}a\nb\nc</r>"),
        ("<?xml version='1.1'?><r><a xmlns:p=''/></r>", "<r><a/></r>"),
        ("<!DOCTYPE r SYSTEM 'gone.dtd'><r a='&eacute;'>&ndash;&LT;&nvlt;</r>", "<r a=\"é\">–&lt;&lt;\u{20D2}</r>"),
    ] {
        assert_eq!(leniently(xml).unwrap(), read_as);
        assert!(parse(xml, &[]).is_err(), "{xml}");
    }
}

#[test]
fn the_lenient_reader_names_the_cause_of_what_has_no_one_meaning() {
    for (xml, says) in [
        ("<r>&nbsp;</r>", "`&nbsp;` is not declared"),
        ("<!DOCTYPE r SYSTEM 'gone.dtd'><r>&company;</r>", "\"gone.dtd\" is missing"),
        ("<!DOCTYPE r [<!ENTITY % m SYSTEM 'gone'>%m;<!ENTITY copy 'ours'>]><r>&copy;</r>", "\"gone\" is missing"),
        ("<r>&#x1b;</r>", "not a character that XML can hold"),
        ("<?xml version='1.1'?><r>&#0;</r>", "not a character that XML can hold"),
        ("<!-- c --><?xml version='1.0'?><r/>", "must come first"),
        ("<r>Salt & Pepper</r>", "write `&amp;`"),
        ("<r>a & b; c</r>", "write `&amp;`"),
        ("<r a='x?a=1&b=2'/>", "write `&amp;`"),
        ("<r/>\n<?xml version='1.0'?><r/>", "line 2: a second document"),
        ("<r/><r/>", "a second document"),
    ] {
        let error = leniently(xml).unwrap_err().to_string();
        assert!(error.contains(says), "{xml}: {error}");
    }
}

#[test]
fn the_internal_subset_gives_entities_and_defaults() {
    for (subset, content, expected) in [
        (r#"<!ENTITY e "A &#38;#38; <b>&f;</b>"><!ENTITY f "B">"#, "<r>&e;!</r>", "<r>A &amp; <b>B</b>!</r>"),
        ("<!ENTITY e '1'><!ENTITY e '2'><!ENTITY lt '3'>", "<r>&e;&lt;</r>", "<r>1&lt;</r>"),
        ("<!ENTITY e '&#13;&#10;\"'>", "<r a=\"&e;&#9;\">&e;</r>", "<r a=\"  &quot;&#x9;\">&#xD;\n\"</r>"),
        ("<!ENTITY e '&#xFEFF;<![CDATA[&x;]]>'>", "<r>&e;</r>", "<r>\u{FEFF}&amp;x;</r>"),
        ("<!ENTITY % p '<!ENTITY e \"x\">'>%p;%unknown;", "<r>&e;</r>", "<r>x</r>"),
        ("<!ATTLIST r a CDATA '1' b CDATA #FIXED '2' a CDATA '3'>", "<r b='2'/>", r#"<r b="2" a="1"/>"#),
        ("<!ATTLIST r a CDATA #IMPLIED><!ATTLIST r a CDATA '1'>", "<r/>", "<r/>"),
        ("<!ATTLIST r a IDREFS #IMPLIED b (x|y) ' x '>", "<r a=' 1\n 2 ' c=' '/>", r#"<r a="1 2" c=" " b="x"/>"#),
        ("<!ATTLIST p:r xmlns:p CDATA #FIXED 'u' p:a CDATA '1'>", "<p:r/>", r#"<p:r xmlns:p="u" p:a="1"/>"#),
        ("<!ATTLIST r xmlns CDATA 'u'>", "<r><r xmlns='v'/></r>", r#"<r xmlns="u"><r xmlns="v"/></r>"#),
        ("<!-- ]> ' --><?p ]>?><!ELEMENT r ((a|b)*,c?)+>", "<r/>", "<r/>"),
    ] {
        assert_eq!(parse(&format!("<!DOCTYPE r [{subset}]>{content}"), &[]).unwrap(), expected);
    }
}

#[test]
fn a_wrong_use_of_the_dtd_is_refused() {
    for (subset, content, says) in [
        ("<!ENTITY e '&f;'><!ENTITY f '&e;'>", "<r>&e;</r>", "`&e;` refers to itself"),
        ("<!ENTITY e '&e;'>", "<r a='&e;'/>", "refers to itself"),
        ("<!ENTITY % p '&#37;p;'>%p;", "<r/>", "`%p;` refers to itself"),
        ("<!ENTITY e '<b>'>", "<r>&e;</b></r>", "<b> is not closed (in the entity `&e;`)"),
        ("<!ENTITY e '</r><r>'>", "<r>&e;</r>", "</r>"),
        ("<!ENTITY e '&#38;'>", "<r>&e;amp;</r>", "`&e;`"),
        ("<!ENTITY e '&#60;'>", "<r a='&e;'/>", "holds `<`"),
        ("<!ENTITY e '<?xml version=\"1.0\"?>'>", "<r>&e;</r>", "must come first"),
        ("<!ENTITY e SYSTEM 'e'>", "<r a='&e;'/>", "external entity"),
        ("<!ENTITY e SYSTEM 'e' NDATA n>", "<r>&e;</r>", "unparsed"),
        ("<!ENTITY e ''>", "<r/>&e;", "outside the root"),
        ("<!ATTLIST r a CDATA '&e;'><!ENTITY e ''>", "<r/>", "not declared"),
        ("<!ATTLIST r p:a CDATA ''>", "<r/>", "not bound"),
        ("<!ENTITY % p 'ANY'><!ELEMENT r %p;>", "<r/>", "only between declarations"),
        ("<!ENTITY % p '<!ELEMENT r '>%p; ANY>", "<r/>", "the DTD ends"),
        ("<![INCLUDE[]]>", "<r/>", "internal subset"),
        ("<!ELEMENT r (a|b,c)>", "<r/>", "needs `|` or `)` before `,c"),
        ("<!ENTITY a:b ''>", "<r/>", "no colon"),
        ("", "\u{FEFF}<r/>", "outside the root"),
        ("", "<!DOCTYPE r><r/>", "once"),
    ] {
        refused(&format!("<!DOCTYPE r [{subset}]>{content}"), &[], says);
    }
}

const MODULAR: Files = &[
    (
        "dtd/r.dtd",
        "<?xml encoding='UTF-8'?>\r\n<!ENTITY % draft 'IGNORE'><!ENTITY % type 'CDATA'>
        <![%draft;[ <!ATTLIST r state %type; 'draft'> <![ nonsense ]]> ]]>
        <![INCLUDE[ <!ATTLIST r state %type; 'final'> <!ENTITY % more SYSTEM 'more/m.ent'> %more; ]]>",
    ),
    ("dtd/more/m.ent", "<!ENTITY chapter SYSTEM 'c.xml'><!ENTITY unused SYSTEM 'u.xml'><!ENTITY t 'is %type;'>"),
    ("dtd/more/c.xml", "<?xml version='1.0' encoding='UTF-8'?><c>&t;</c>"),
];

#[test]
fn other_files_are_found_from_the_file_that_names_them() {
    let with = |subset: &str| parse(&format!("<!DOCTYPE r SYSTEM 'dtd/r.dtd' [{subset}]><r>&chapter;</r>"), MODULAR);
    assert_eq!(with("").unwrap(), r#"<r state="final"><c>is CDATA</c></r>"#);
    assert_eq!(with("<!ENTITY t 'mine'><!ATTLIST r state CDATA 'x'>").unwrap(), r#"<r state="x"><c>mine</c></r>"#);
    let draft = [("r.dtd", "<!ENTITY % on 'IGNORE'><![%on;[<!ATTLIST r a CDATA '1'>]]>")];
    assert_eq!(parse("<!DOCTYPE r SYSTEM 'r.dtd' [<!ENTITY % on 'INCLUDE'>]><r/>", &draft).unwrap(), r#"<r a="1"/>"#);

    let standalone = "<?xml version='1.0' standalone='yes'?><!DOCTYPE r SYSTEM 'dtd/r.dtd'><r>&t;</r>";
    refused(standalone, MODULAR, "standalone");
    refused("\n<!DOCTYPE r SYSTEM 'r.dtd'><r/>", &[("r.dtd", "\n\n<!ELEMENT>")], "line 2: in r.dtd, line 3:");
    refused("<!DOCTYPE r SYSTEM 'r.dtd'><r/>", &[("r.dtd", "<![INCLUDE[")], "`]]>`");
    refused("<!DOCTYPE r [<!ENTITY e SYSTEM 'e'>]><r>&e;</r>", &[("e", "\n<a></b>")], "line 1: in e, line 2:");
}

#[test]
fn a_missing_file_is_an_error_only_where_it_is_needed() {
    assert_eq!(parse("<!DOCTYPE r SYSTEM 'x' [<!ENTITY e SYSTEM 'y'>]><r/>", &[]).unwrap(), "<r/>");
    refused("<!DOCTYPE r SYSTEM 'x'><r>&e;</r>", &[], "`&e;` needs the DTD, but \"x\" is missing");
    refused("<!DOCTYPE r [<!ENTITY e SYSTEM 'y'>]><r>&e;</r>", &[], "`&e;` is needed, but \"y\" is missing");

    let gap = "<!ATTLIST r a CDATA '1'><!ENTITY % m SYSTEM 'x'>%m;<!ATTLIST r b CDATA '2'>";
    assert_eq!(parse(&format!("<!DOCTYPE r [{gap}]><r/>"), &[]).unwrap(), r#"<r a="1"/>"#);
    let standalone = format!("<?xml version='1.0' standalone='yes'?><!DOCTYPE r [{gap}]><r/>");
    assert_eq!(parse(&standalone, &[]).unwrap(), r#"<r a="1" b="2"/>"#);
    let dtd = format!("{gap}<!ELEMENT r (%from-m;)>");
    assert_eq!(parse("<!DOCTYPE r SYSTEM 'r.dtd'><r/>", &[("r.dtd", &dtd)]).unwrap(), r#"<r a="1"/>"#);
}

#[test]
fn the_files_of_a_document_are_known_from_its_start() {
    for padding in (4050..4100).chain([0, 100_000]) {
        let xml =
            format!("<!--{}--><!DOCTYPE r SYSTEM 'dtd/r.dtd'><r>{}</r>", "x".repeat(padding), " ".repeat(1 << 20));
        let (mut unread, mut asked) = (xml.as_bytes(), Vec::new());
        let mut resolver = |name: &str| {
            asked.push(name.to_string());
            open(MODULAR, name)
        };
        resolve_all(&mut unread, Strictness::Strict, &mut resolver).unwrap();
        assert_eq!(asked, ["dtd/r.dtd", "dtd/more/m.ent", "dtd/more/c.xml", "dtd/more/u.xml"]);
        assert!(unread.len() > 800_000);
    }
}

#[test]
fn each_limit_is_named_and_needs_little_stack() {
    let chain = |sign: &str, reference: &str, first: &str, levels: usize, times: usize| {
        let level = |n| format!("<!ENTITY {sign} e{n} '{}'>", format!("{reference}e{};", n - 1).repeat(times));
        format!("<!ENTITY {sign} e0 '{first}'>{}", (1..=levels).map(level).collect::<String>())
    };
    let document = |subset: &str, content: &str| format!("<!DOCTYPE r [{subset}]>{content}");
    let (large, bindings) = ("x".repeat(10_000), (0..1001).map(|n| format!(" xmlns:p{n}='u'")).collect::<String>());
    let cases = [
        (document(&chain("", "&", &large, 9, 10), "<r>&e9;</r>"), "20 times"),
        (document(&chain("", "&", "", 9, 10), "<r a='&e9;'/>"), "20 times"),
        (document(&(chain("%", "&#37;", &format!("<!--{large}-->"), 9, 10) + "%e9;"), "<r/>"), "20 times"),
        (document(&format!("<!ATTLIST a b CDATA '{large}'>"), &format!("<r>{}</r>", "<a/>".repeat(9999))), "20 times"),
        (document(&chain("", "&", "", 100, 1), "<r>&e100;</r>"), "64 levels"),
        (document(&chain("", "&", "", 100, 1), "<r a='&e100;'/>"), "64 levels"),
        (document(&(chain("%", "&#37;", "", 100, 1) + "%e100;"), "<r/>"), "64 levels"),
        (document(&format!("<!ELEMENT r {}", "(".repeat(100_000)), "<r/>"), "needs a name"),
        ("<a>".repeat(10_001), "10000 levels"),
        (format!("<r{bindings}/>"), "the limit is 1000"),
        (format!("<r xmlns='{large}'/>"), "2000 bytes"),
    ];
    let growing = chain("%", "%", &large, 9, 10);
    let deepest = document(&chain("", "&", "x", 63, 1), "<r>&e63;</r>");
    let check = move || {
        cases.iter().for_each(|(xml, says)| refused(xml, &[], says));
        refused("<!DOCTYPE r SYSTEM 'r.dtd'><r/>", &[("r.dtd", &growing)], "20 times");
        assert_eq!(parse(&deepest, &[]).unwrap(), "<r>x</r>");
        assert!(parse(&("<a>".repeat(10_000) + &"</a>".repeat(10_000)), &[]).is_ok());
    };
    std::thread::Builder::new().stack_size(512 << 10).spawn(check).unwrap().join().unwrap();
}
