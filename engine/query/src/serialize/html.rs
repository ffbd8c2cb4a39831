//! What the methods html and xhtml know of HTML.

use xweir_xml::Name;

pub const XHTML: &str = "http://www.w3.org/1999/xhtml";
/// HTML5 writes their elements with no prefix.
pub const UNPREFIXED: [&str; 3] = [XHTML, "http://www.w3.org/2000/svg", "http://www.w3.org/1998/Math/MathML"];

const VOID: &str = "area base br col embed hr img input link meta param";
const VOID_IN_4: &str = "basefont frame isindex";
const VOID_IN_5: &str = "keygen source track wbr";
const INLINE: &str = "a abbr acronym applet audio b basefont bdi bdo big br button canvas cite code data del dfn em embed font i \
    iframe img input ins kbd label map mark math meter object output progress q ruby s samp select small span strike strong sub \
    sup svg textarea time tt u var video wbr";
const FORMATTED: &str = "pre script style textarea title";
const BOOLEAN: &str = "async autofocus autoplay checked compact controls declare default defer disabled formnovalidate hidden ismap \
    loop multiple muted nohref noresize noshade novalidate nowrap open readonly required reversed selected";
const URIS: &str = "action archive background cite classid codebase data datasrc formaction href icon longdesc manifest poster \
    profile src usemap";

fn is_among(list: &str, name: &str) -> bool {
    list.split_ascii_whitespace().any(|known| known.eq_ignore_ascii_case(name))
}

pub fn is_void(element: &str, is_html5: bool) -> bool {
    is_among(VOID, element) || is_among(if is_html5 { VOID_IN_5 } else { VOID_IN_4 }, element)
}

/// White space beside it would show.
pub fn is_inline(element: &str) -> bool {
    is_among(INLINE, element)
}

/// White space inside it would show.
pub fn is_formatted(element: &str) -> bool {
    is_among(FORMATTED, element)
}

/// Nothing inside it is escaped.
pub fn is_raw(element: &str) -> bool {
    is_among("script style", element)
}

pub fn is_minimized(attribute: &Name, value: &str) -> bool {
    attribute.uri.is_empty() && is_among(BOOLEAN, &attribute.local) && attribute.local.eq_ignore_ascii_case(value)
}

pub fn holds_uri(element: &str, attribute: &Name) -> bool {
    attribute.uri.is_empty()
        && (is_among(URIS, &attribute.local) || (is_among("a", element) && is_among("name", &attribute.local)))
}

pub fn escaped_uri(uri: &str) -> String {
    let composed: String = unicode_normalization::UnicodeNormalization::nfc(uri).collect();
    composed
        .bytes()
        .map(|byte| if let b' '..=b'~' = byte { char::from(byte).into() } else { format!("%{byte:02X}") })
        .collect()
}
