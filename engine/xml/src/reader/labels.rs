//! The names that files give their encodings.

use encoding_rs::{Encoding, UTF_8};
use oem_cp::code_table::DECODING_TABLE_CP_MAP;
use oem_cp::code_table_type::TableType;

pub enum Scheme {
    Latin1,
    Utf32(fn([u8; 4]) -> u32),
    /// With the number of the code page.
    Dos(u16, &'static TableType),
    Other(&'static Encoding),
}

/// encoding_rs follows browsers, which read these as windows-1252. The names of this file are [`bare`].
const LATIN_1: [&str; 9] =
    ["iso88591", "iso885911987", "88591", "latin1", "l1", "isoir100", "ibm819", "cp819", "csisolatin1"];
/// The names of US-ASCII. Programs write them on UTF-8 too, which browsers would garble as windows-1252.
const ASCII: [&str; 12] = [
    "usascii",
    "ascii",
    "ascii7",
    "ansix341968",
    "ansix341986",
    "iso646us",
    "iso646irv1991",
    "isoir6",
    "us",
    "ibm367",
    "cp367",
    "csascii",
];
/// What Java, Python and Windows call encodings that browsers know by another name.
const ALIASES: [(&str, &[&str]); 14] = [
    ("UTF-8", &["utf8", "utf8sig"]),
    ("UTF-16", &["utf16", "utf16le", "utf16be", "unicodebig", "unicodelittle"]),
    ("Shift_JIS", &["shiftjis", "pck", "windows31j"]),
    ("EUC-JP", &["eucjp", "eucjplinux", "eucjpsolaris", "eucjpms", "ujis"]),
    ("ISO-2022-JP", &["iso2022jp", "jis"]),
    ("EUC-KR", &["euckr", "ksc5601", "ksc56011987", "uhc"]),
    ("GBK", &["euccn", "gb2312", "gb231280"]),
    ("gb18030", &["gb18030"]),
    ("Big5", &["big5", "big5hkscs", "ms950hkscs"]),
    ("KOI8-R", &["koi8r"]),
    ("KOI8-U", &["koi8u"]),
    ("windows-874", &["tis620"]),
    ("macintosh", &["macroman", "xmacroman"]),
    ("x-mac-cyrillic", &["maccyrillic", "xmaccyrillic"]),
];
/// What stands before the number of a code page, as in `Cp1252`, `IBM850` and `x-windows-949`.
const CODE_PAGE_PREFIXES: [&str; 8] = ["cp", "ibm", "xibm", "csibm", "ms", "windows", "xwindows", "dos"];

/// In lower case and with no punctuation, on which programs do not agree.
fn bare(label: &str) -> String {
    label.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect()
}

/// Whether `label` is a name of US-ASCII, which is read as UTF-8.
pub fn names_ascii(label: &str) -> bool {
    ASCII.contains(&bare(label).as_str())
}

pub fn scheme_named(label: &str) -> Option<Scheme> {
    // Most files say this.
    if label.eq_ignore_ascii_case("UTF-8") {
        return Some(Scheme::Other(UTF_8));
    }
    let name = bare(label);
    if LATIN_1.contains(&name.as_str()) {
        return Some(Scheme::Latin1);
    } else if ASCII.contains(&name.as_str()) {
        return Some(Scheme::Other(UTF_8));
    }
    let alias = || ALIASES.iter().find(|(_, names)| names.contains(&name.as_str())).map(|(standard, _)| *standard);
    let iso_part = || name.strip_prefix("iso").unwrap_or(&name).strip_prefix("8859");
    let code_page = || CODE_PAGE_PREFIXES.iter().find_map(|prefix| name.strip_prefix(prefix)?.parse().ok());
    known_to_browsers(label)
        .or_else(|| known_to_browsers(alias()?))
        .or_else(|| known_to_browsers(&format!("ISO-8859-{}", iso_part()?)))
        .or_else(|| of_code_page(code_page()?))
}

fn known_to_browsers(label: &str) -> Option<Scheme> {
    // The declaration was legible as ASCII, so a claim of UTF-16 is left over from an earlier saving.
    Encoding::for_label_no_replacement(label.as_bytes()).map(|known| Scheme::Other(known.output_encoding()))
}

fn of_code_page(number: u16) -> Option<Scheme> {
    match number {
        932 => known_to_browsers("Shift_JIS"),
        936 => known_to_browsers("GBK"),
        949 => known_to_browsers("EUC-KR"),
        950 => known_to_browsers("Big5"),
        65001 => known_to_browsers("UTF-8"),
        874 | 1250..=1258 => known_to_browsers(&format!("windows-{number}")),
        _ => DECODING_TABLE_CP_MAP.get(&number).map(|table| Scheme::Dos(number, table)),
    }
}
