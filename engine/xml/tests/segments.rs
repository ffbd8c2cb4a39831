use std::cmp::Ordering;
use std::sync::Arc;

use xweir_xml::{Axis, Builder, Fragment, Kind, Name, NodeId, NodeTest, Origin, Segment, Walk, compare, read};

const SHOP: &str = r#"<s xmlns:p="urn:p" k="1">a<b id="1"><t>x &amp; y</t><p:n p:q="2">3</p:n></b>b<b id="2"><b id="3"><t/></b></b><!--c--><?go on?></s>"#;

fn origin() -> Origin {
    Origin::Document("d.xml".into())
}

fn parse(xml: &str) -> Arc<Segment> {
    Arc::new(read(xml.as_bytes(), origin()).unwrap())
}

fn named(segment: &Segment, local: &str) -> Vec<NodeId> {
    (0..segment.node_count()).filter(|&node| segment.name(node).local == local).collect()
}

#[test]
fn everything_is_kept() {
    assert_eq!(parse(SHOP).to_xml(0), SHOP);
    let typed = "<?xml version='1.0'?>\r\n<!DOCTYPE r [<!ELEMENT r ANY>]>\n<r a='\"x\ny&#10;'>1\r\n<![CDATA[<&]]>&#x41;<e></e></r>\n";
    let segment = parse(typed);
    assert_eq!(segment.to_xml(0), "<r a=\"&quot;x y&#xA;\">1\n&lt;&amp;A<e/></r>");
    assert_eq!(segment.children(1).count(), 2);
    assert_eq!((segment.value(2).as_ref(), segment.value(0).as_ref()), ("\"x y\n", "1\n<&A"));
}

#[test]
fn encodings_are_found() {
    let utf16: Vec<u8> = "\u{FEFF}<r>é</r>".encode_utf16().flat_map(u16::to_be_bytes).collect();
    let latin = b"<?xml version='1.0' encoding='iso-8859-1'?><r>\xE9</r>";
    for bytes in [&utf16[..], latin, "\u{FEFF}<r>é</r>".as_bytes()] {
        assert_eq!(read(bytes, origin()).unwrap().value(0), "é");
    }
}

#[test]
fn us_ascii_is_read_as_utf8() {
    for label in ["US-ASCII", "ascii", "ANSI_X3.4-1968", "ISO646-US", "csASCII", "cp367"] {
        let file =
            |text: &[u8]| [format!("<?xml version='1.0' encoding='{label}'?>\n<r>").as_bytes(), text, b"</r>"].concat();
        assert_eq!(read(&file("é€".as_bytes()), origin()).unwrap().value(0), "é€", "{label}");
        let error = read(&file(b"\xE9"), origin()).unwrap_err();
        assert!(error.line == 2 && error.cause.contains("0xE9 is not valid UTF-8"), "{label}: {error}");
    }
}

#[test]
fn a_malformed_file_is_named_with_its_line() {
    let cases: [(&[u8], usize, &str); 12] = [
        (b"", 1, "no root"),
        (b"<a>\n<b>\n</a>", 3, "</b>"),
        (b"<a>\n<b>", 2, "<b> is closed"),
        (b"<a/>\n<b/>", 2, "second root"),
        (b"<a/>\n\ntail", 3, "outside the root"),
        (b"<a>\n\x01</a>", 2, "U+0001"),
        (b"<a>\n\xE9</a>", 2, "0xE9 is not valid UTF-8"),
        (b"<a>\n<p:b/></a>", 2, "not bound"),
        (b"<a xmlns:p='u' xmlns:q='u' p:x='' q:x=''/>", 1, "twice"),
        (b"<a x=''y=''/>", 1, "white space"),
        (b"<a>\n&nbsp;</a>", 2, "&nbsp;"),
        (b"<1/>", 1, "not a valid name"),
    ];
    for (bytes, line, cause) in cases {
        let error = read(bytes, origin()).unwrap_err();
        assert!(error.line == line && error.cause.contains(cause), "{}: {error}", String::from_utf8_lossy(bytes));
    }
    assert!(read("<a>".repeat(20_000).as_bytes(), origin()).unwrap_err().cause.contains("too deep"));
}

#[test]
fn each_path_lists_and_counts_its_nodes() {
    let segment = parse("<r>a<x k='1'>b</x>c<!--d--><x k='2'/><x>e</x></r>");
    let counts = Vec::from_iter(segment.summary().ids().map(|path| segment.count_at(path)));
    assert_eq!(counts.iter().sum::<u32>(), segment.node_count());
    for (path, &count) in segment.summary().ids().zip(&counts) {
        let nodes = Vec::from_iter((0..segment.node_count()).filter(|&node| segment.path(node) == path));
        assert_eq!((segment.nodes_at(path), count as usize), (&nodes[..], nodes.len()));
    }
}

#[test]
fn an_inner_element_carries_its_namespaces() {
    let segment = parse(r#"<a xmlns="u" xmlns:p="v"><b><c xmlns=""><d/></c></b></a>"#);
    assert_eq!(segment.to_xml(2), r#"<b xmlns="u" xmlns:p="v"><c xmlns=""><d/></c></b>"#);
    assert_eq!(segment.to_xml(3), r#"<c xmlns:p="v"><d/></c>"#);
    assert_eq!(parse(r#"<a xmlns="u"><c xmlns=""/></a>"#).to_xml(2), "<c/>");
    assert_eq!(segment.to_xml(4), r#"<d xmlns:p="v"/>"#);

    let mut builder = Builder::default();
    let name = builder.intern(&Name::new("", "out", "w"));
    builder.open_element(name);
    builder.copy(&segment, 4);
    let copy = builder.finish(Origin::Constructed).unwrap();
    assert_eq!(copy.to_xml(0), r#"<out xmlns="w"><d xmlns="" xmlns:p="v"/></out>"#);
}

#[test]
fn every_axis_follows_its_definition() {
    let s = &*parse(SHOP);
    let content = |node| s.kind(node) != Kind::Attribute;
    let below = |upper, lower| s.ancestors(lower).any(|above| above == upper);
    for test in [NodeTest::ANY, NodeTest::named(Kind::Element, &Name::local("b")), NodeTest::of_kind(Kind::Text)] {
        for axis in Axis::ALL {
            let mut walk = Walk::new(axis, &test);
            for from in (0..s.node_count()).chain((0..s.node_count()).rev()) {
                let sibling = |to| content(from) && content(to) && s.parent(to) == s.parent(from);
                let on_axis = |&to: &NodeId| match axis {
                    Axis::Itself => to == from,
                    Axis::Child => s.parent(to) == Some(from) && content(to),
                    Axis::Attribute => s.parent(to) == Some(from) && !content(to),
                    Axis::Descendant => below(from, to) && content(to),
                    Axis::DescendantOrSelf => to == from || (below(from, to) && content(to)),
                    Axis::Parent => s.parent(from) == Some(to),
                    Axis::Ancestor => below(to, from),
                    Axis::AncestorOrSelf => to == from || below(to, from),
                    Axis::FollowingSibling => to > from && sibling(to),
                    Axis::PrecedingSibling => to < from && sibling(to),
                    Axis::Following => to > from && content(to) && !below(from, to),
                    Axis::Preceding => to < from && content(to) && !below(to, from),
                };
                let passes = |&to: &NodeId| s.summary().passes(s.path(to), &test);
                let expected: Vec<NodeId> = (0..s.node_count()).filter(on_axis).filter(passes).collect();
                let mut found = Vec::new();
                walk.step(s, from, &mut found);
                assert_eq!(found, expected, "{axis:?} {test:?} from {from}");
            }
        }
    }
}

#[test]
fn a_projection_keeps_identity_and_ancestry() {
    let whole = parse(SHOP);
    let titles = named(&whole, "t");
    let part = Fragment { segment: whole.clone(), selected: titles.clone() }.project(0, &[]).unwrap();
    assert_eq!(part.segment.to_xml(0), r#"<s xmlns:p="urn:p"><b><t>x &amp; y</t></b><b><b><t/></b></b></s>"#);
    for (&copy, &original) in part.selected.iter().zip(&titles) {
        assert_eq!(compare((&part.segment, copy), (&whole, original)), Ordering::Equal);
    }
    assert_eq!(compare((&part.segment, part.selected[0]), (&whole, titles[1])), Ordering::Less);

    let risen = Fragment { segment: whole, selected: vec![titles[1]] }.project(1, &[]).unwrap();
    assert_eq!(risen.segment.to_xml(0), r#"<s xmlns:p="urn:p"><b><b id="3"><t/></b></b></s>"#);
}

#[test]
fn any_hole_is_filled_by_stitching() {
    let whole = Fragment::whole(parse(SHOP));
    for hole in 1..whole.segment.node_count() {
        let around = whole.project(0, &[hole]).unwrap();
        assert_eq!(around.segment.node_count(), whole.segment.node_count() - (whole.segment.after(hole) - hole));
        let filling = Fragment { selected: vec![hole], ..whole.clone() }.project(0, &[]).unwrap();
        let joined = Fragment::stitch(&around, &[filling]).unwrap();
        assert_eq!((joined.segment.to_xml(0).as_str(), joined.selected), (SHOP, vec![0, hole]));
    }
}

#[test]
fn bytes_load_as_they_were_or_are_refused() {
    let whole = parse(SHOP);
    let part = Fragment { selected: named(&whole, "b"), segment: whole }.project(0, &[]).unwrap();
    let bytes = part.encode();
    let loaded = Fragment::decode(&bytes, origin()).unwrap();
    assert_eq!((loaded.segment.to_xml(0), &loaded.selected), (part.segment.to_xml(0), &part.selected));
    assert_eq!(loaded.encode(), bytes);

    for at in 0..bytes.len() {
        assert!(Fragment::decode(&bytes[..at], origin()).is_err());
        for flip in [1, 2, 0x80] {
            let mut damaged = bytes.clone();
            damaged[at] ^= flip;
            // What still passes the check must be safe to use.
            let Ok(Fragment { segment, .. }) = Fragment::decode(&damaged, origin()) else { continue };
            for node in 0..segment.node_count() {
                assert!(segment.to_xml(node).len() + segment.value(node).len() < 4 * SHOP.len());
                Fragment { segment: segment.clone(), selected: vec![node] }.project(0, &[]).unwrap();
            }
        }
    }
}
