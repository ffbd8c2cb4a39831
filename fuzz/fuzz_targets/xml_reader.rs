//! Reads a document with its other files. The input is the document, then after each form feed one of `a`, `b` and `c`.

#![no_main]

use std::sync::Arc;

use xweir_xml::{Fragment, Origin, Strictness};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let files: Vec<&[u8]> = input.split(|&byte| byte == 0x0C).collect();
    let open = |name: &str| {
        let found = ["a", "b", "c"].iter().zip(&files[1..]).find(|(known, _)| **known == name);
        found.map(|(_, bytes)| bytes.to_vec()).ok_or_else(|| "is missing".to_string())
    };
    let mut announced = Vec::new();
    let mut announce = |name: &str| {
        announced.push(name.to_string());
        open(name)
    };
    xweir_xml::resolve_all(files[0], Strictness::Lenient, &mut announce).unwrap();
    let mut resolver = |name: &str| {
        assert!(announced.iter().any(|known| known == name), "a version would miss {name}");
        open(name)
    };
    let Ok(segment) = xweir_xml::read_with(files[0], Origin::Constructed, Strictness::Lenient, &mut resolver) else {
        return;
    };

    // What was accepted must be written as XML that reads the same, and be stored as bytes that load.
    let xml = segment.to_xml(0);
    let with_version = format!("<?xml version='1.1'?>{}", xweir_xml::escape::controls(&xml));
    let written = if segment.find_illegal(0).is_some() { &with_version } else { &xml };
    let again =
        xweir_xml::read_with(written.as_bytes(), Origin::Constructed, Strictness::Lenient, &mut |_| Err("".into()));
    let again = again.unwrap();
    assert_eq!((again.node_count(), again.value(0)), (segment.node_count(), segment.value(0)));
    let loaded = Fragment::decode(&Fragment::whole(Arc::new(segment)).encode(), Origin::Constructed).unwrap();
    assert_eq!(loaded.segment.to_xml(0), xml);
});
