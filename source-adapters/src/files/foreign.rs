//! Says what a file is that is not XML at all, where the reader would only name a byte.

use xweir_query::Result;

use super::archive;
use super::errors::bad_file;

pub const SQLITE_HEADER: &[u8] = b"SQLite format 3\0";

const KNOWN_STARTS: [(&[u8], &str); 7] = [
    (SQLITE_HEADER, "a SQLite database"),
    (b"7z\xBC\xAF", "a 7z archive, which xweir cannot open"),
    (b"Rar!\x1A", "a RAR archive, which xweir cannot open"),
    (b"%PDF-", "a PDF"),
    (b"\x4C\x6F\xA7\x94", "in EBCDIC; convert it to UTF-8"),
    (b"{\"", "JSON; read it with json-doc"),
    (b"[{", "JSON; read it with json-doc"),
];

/// `start` is the start of what the file holds, once that is unpacked.
pub fn refuse(name: &str, start: &[u8]) -> Result<()> {
    if let Some(ending) = archive::Format::of_start(start).map(archive::Format::ending) {
        let remedy = format!("to read its members, give it the ending .{ending} and include that");
        return Err(bad_file(format!("{name} is a {ending} archive, and not XML; {remedy}")));
    }
    match KNOWN_STARTS.iter().find(|(known, _)| start.starts_with(known)) {
        Some((_, what)) => Err(bad_file(format!("{name} is not XML: it is {what}"))),
        None => Ok(()),
    }
}
