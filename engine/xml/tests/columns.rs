use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use memchr::memmem::Finder;
use xweir_xml::{Builder, Damaged, Format, Fragment, Kind, Name, Origin, Segment, Storage, Typed, chars, read};

fn origin() -> Origin {
    Origin::Document("d.xml".into())
}

fn parse(xml: &str) -> Arc<Segment> {
    Arc::new(read(xml.as_bytes(), origin()).unwrap())
}

/// A column of each kind: codes, plain text, numbers, dates and times, some with gaps.
fn table(rows: usize) -> String {
    let row = |n: usize| {
        let note = if n.is_multiple_of(7) {
            "<note/>".into()
        } else {
            format!("<note>é{} &amp; {}</note>", n * n, "x".repeat(n % 50))
        };
        format!(
            r#"<row id="{}" k="{}&quot;"><price>{n}.{:02}</price><few>{}</few><day>{}-02-28</day><at>2024-01-01T{:02}:00:00.{}1Z</at>{note}<!--{n}--></row>"#,
            n as i64 - 20,
            n % 3,
            n % 100,
            n % 4,
            1000 + n,
            n % 24,
            n % 1000,
        )
    };
    format!(r#"<t xmlns:p="urn:p">{}<?end now?></t>"#, (0..rows).map(row).collect::<String>())
}

#[test]
fn columns_of_every_kind_give_back_the_text() {
    for rows in [1, 15, 16, 300, 3000] {
        let xml = table(rows);
        let whole = Fragment::whole(parse(&xml));
        assert_eq!(whole.segment.to_xml(0), xml);
        for format in [Format::Columns, Format::Markup] {
            let bytes = whole.encode_as(format);
            assert_eq!(Format::of(&bytes).unwrap(), format);
            assert_eq!(Fragment::decode(&bytes, origin()).unwrap().segment.to_xml(0), xml);
        }
        let segment = &whole.segment;
        assert!(
            (0..segment.node_count()).all(|node| segment.double(node) == chars::parse_double(&segment.value(node)))
        );
    }
}

#[test]
fn numbers_dates_and_times_are_kept_as_such() {
    let segment = parse(&table(100));
    let row = segment.children(1).nth(5).unwrap();
    let typed = Vec::from_iter(segment.attributes(row).chain(segment.children(row)).map(|node| segment.typed(node)));
    let decimal = |digits, scale| Some(Typed::Decimal { digits, scale });
    let time = Some(Typed::DateTime { microseconds: 1_704_085_200_510_000, is_utc: true });
    let day = Some(Typed::Date { days: -352_401 });
    assert_eq!(typed[..7], [decimal(-15, 0), None, decimal(505, 2), decimal(1, 0), day, time, None]);
}

#[test]
fn a_search_of_a_column_finds_what_a_test_of_each_value_does() {
    let segment = parse(&table(500));
    for path in segment.summary().ids() {
        let Some(column) = segment.column(path) else { continue };
        let values = Vec::from_iter(segment.nodes_at(path).iter().map(|&node| segment.value(node)));
        let places =
            |passes: &dyn Fn(&str) -> bool| Vec::from_iter((0..).zip(&values).filter(|it| passes(it.1)).map(|it| it.0));
        for text in ["", "1", "1.01", "1.010", "xé", "xxx", "é4 & xx", "2\"", "1003-02-28"] {
            let equal = column.places_of(column.entries_equal_to(text), values.len());
            let containing = column.places_of(column.entries_containing(&Finder::new(text)), values.len());
            assert_eq!((equal, containing), (places(&|it| it == text), places(&|it| it.contains(text))), "{text}");
        }
    }
}

struct Counted(Vec<u8>, Arc<AtomicUsize>);

impl Storage for Counted {
    fn read(&self, range: Range<u64>) -> Vec<u8> {
        self.1.fetch_add(1, Relaxed);
        self.0[range.start as usize..range.end as usize].to_vec()
    }

    fn refuse(&self, damage: Damaged) -> ! {
        panic!("{damage}")
    }
}

fn open(bytes: Vec<u8>) -> (Arc<Segment>, Arc<AtomicUsize>) {
    let reads = Arc::new(AtomicUsize::new(0));
    let front = bytes[..Fragment::front_len(&bytes).unwrap()].to_vec();
    (Fragment::open(&front, origin(), Box::new(Counted(bytes, reads.clone()))).unwrap().segment, reads)
}

#[test]
fn a_column_is_read_once_and_only_when_needed() {
    let xml = table(3000);
    let (segment, reads) = open(Fragment::whole(parse(&xml)).encode());
    assert_eq!((segment.children(1).count(), reads.load(Relaxed)), (3001, 0));
    let price = segment.children(2).next().unwrap();
    assert_eq!((segment.value(price).as_ref(), segment.double(price), reads.load(Relaxed)), ("0.00", Some(0.0), 1));
    assert!(segment.memory() < segment.full_memory());
    assert_eq!(segment.to_xml(0), xml);
    assert_eq!(segment.memory() - segment.footprint().lists, segment.full_memory());
}

#[test]
#[should_panic(expected = "wrong checksum")]
fn a_damaged_column_is_refused() {
    let mut bytes = Fragment::whole(parse(&table(3000))).encode();
    *bytes.last_mut().unwrap() ^= 1;
    open(bytes).0.to_xml(0);
}

#[test]
fn very_many_paths_and_a_very_long_value_take_proportionate_memory() {
    let wide = format!("<r>{}</r>", (0..100_000).map(|n| format!("<e{n} a=\"{n}\">x</e{n}>")).collect::<String>());
    let long = format!("<r><a>{}</a><a>b</a></r>", "long text ".repeat(2_000_000));
    for (xml, most_per_byte) in [(wide, 25.0), (long, 1.01)] {
        let segment = Fragment::decode(&Fragment::whole(parse(&xml)).encode(), origin()).unwrap().segment;
        assert!(segment.to_xml(0) == xml);
        assert!(segment.summary().ids().all(|path| segment.nodes_at(path).len() == segment.count_at(path) as usize));
        assert!((segment.memory() as f64) < xml.len() as f64 * most_per_byte, "{}", segment.memory());
    }
}

#[test]
fn printing_gives_what_building_and_writing_does() {
    let from = parse(r#"<a xmlns="u" xmlns:p="v" p:k="1"><b>x &lt; y</b><c xmlns=""><d/></c>t<!--c--></a>"#);
    let plain = parse("<a><b>x &lt; y</b><c k='1'/></a>");
    let [printed, built] = [Builder::for_printing(), Builder::default()].map(|mut builder| {
        for name in [Name::local("out"), Name::new("", "in", "w")] {
            let name = builder.intern(&name);
            builder.open_element(name);
            for attribute in [Name::local("first"), Name::new("p", "second", "other")] {
                let attribute = builder.intern(&attribute);
                builder.attribute(attribute, "\"");
            }
            for from in [&from, &plain] {
                (0..from.node_count())
                    .filter(|&node| from.kind(node) != Kind::Attribute)
                    .for_each(|node| builder.copy(from, node));
            }
        }
        builder.finish(Origin::Constructed).unwrap().to_xml(0)
    });
    assert_eq!(printed, built);
    assert_eq!(parse(&built).to_xml(0).len(), built.len());
}

#[test]
fn renumbering_moves_the_spine_and_the_rest_apart() {
    let segment = parse("<r k='1'><s><a/><b/><c/></s></r>");
    let part = Fragment { segment, selected: vec![4, 6] }.project(0, &[]).unwrap().segment;
    let ordinals =
        |segment: &Segment| Vec::from_iter((0..segment.node_count()).map(|node| segment.position(node).ordinal));
    let moved = part.renumbered(&[1, 3, 4], &[2, 10, 50]);
    assert_eq!((ordinals(&part), ordinals(&moved)), (vec![0, 1, 3, 4, 6], vec![0, 2, 10, 50, 52]));
    assert_eq!(ordinals(&moved.renumbered(&[2, 10, 50], &[1, 3, 4])), ordinals(&part));
}
