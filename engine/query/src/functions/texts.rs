//! Reading text files of a source. Nothing else of the machine can be read, and so there are no environment variables.

use encoding_rs::{Encoding, UTF_8};
use xweir_xml::chars;

use super::call::{give, string};
use super::{Call, Entry, function};
use crate::atomic::Atomic;
use crate::memory::check_length;
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:unparsed-text(xs:string?; xs:string) as xs:string?", |call, out| {
        give(out, xml_text(call)?.map(|text| string(&text)))
    })
    .opening_by_name(),
    function("fn:unparsed-text-lines(xs:string?; xs:string) as xs:string*", |call, out| {
        let text = xml_text(call)?.unwrap_or_default().replace("\r\n", "\n");
        text.split_terminator(['\n', '\r']).try_for_each(|line| give(out, string(line)))
    })
    .opening_by_name(),
    function("fn:unparsed-text-available(xs:string?; xs:string) as xs:boolean", |call, out| match xml_text(call) {
        Err(error) if !error.code().starts_with("FOUT") => Err(error),
        found => give(out, Atomic::Boolean(found.is_ok_and(|text| text.is_some()))),
    })
    .opening_by_name(),
    function("fn:environment-variable(xs:string) as xs:string?", |_, _| Ok(())),
    function("fn:available-environment-variables() as xs:string*", |_, _| Ok(())),
];

/// The file that the first argument names. A byte order mark decides its encoding, and else an XML declaration or `label`.
pub fn read(call: &Call, label: Option<&str>) -> Result<Option<String>> {
    let Some(uri) = call.item(0).map(|uri| uri.text()) else { return Ok(None) };
    if uri.contains('#') {
        return Err(Error::new("FOUT1170", format!("{uri} names a part of a file")));
    }
    let unknown = |label: &str| Error::new("FOUT1190", format!("{label:?} is no encoding that xweir knows"));
    let named = label.map(|label| encoding_of(label).ok_or_else(|| unknown(label))).transpose()?;
    let bytes = &call.evaluator.resource(&uri)?.0;
    check_length(bytes.len())?;
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((named.or_else(|| declared(bytes)).unwrap_or(UTF_8), 0));
    let (code, remedy) = if label.is_some() { ("FOUT1190", "") } else { ("FOUT1200", "; name its encoding") };
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    text.map(|text| Some(text.into()))
        .ok_or_else(|| Error::new(code, format!("{uri} is not {}{remedy}", encoding.name())))
}

fn encoding_of(label: &str) -> Option<&'static Encoding> {
    if xweir_xml::names_ascii(label) { Some(UTF_8) } else { Encoding::for_label(label.as_bytes()) }
}

fn declared(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration = str::from_utf8(bytes.strip_prefix(b"<?xml ")?.split(|&byte| byte == b'>').next()?).ok()?;
    encoding_of(declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)?)
}

fn xml_text(call: &Call) -> Result<Option<String>> {
    let text = read(call, call.item(1).map(|label| label.text()).as_deref())?;
    match text.as_deref().and_then(chars::find_illegal) {
        Some((_, c)) => {
            Err(Error::new("FOUT1190", format!("{} has U+{:04X}, which no string can hold", call.text(0), c as u32)))
        }
        None => Ok(text),
    }
}
