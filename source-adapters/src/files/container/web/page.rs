//! Tells a page for people from a feed. Proxies and login forms send one with the status 200, and it may be well-formed.

const HTML_ELEMENTS: [&str; 16] = [
    "b", "body", "br", "center", "div", "font", "h1", "h2", "h3", "head", "meta", "p", "pre", "script", "span", "title",
];
const PAGE_ENDINGS: [&str; 3] = [".htm", ".html", ".xhtml"];

/// `start` is the start of the body. A feed that is served as `text/html` by mistake is no page.
pub fn is_error_page(name: &str, content_type: &str, start: &[u8]) -> bool {
    let content_type = content_type.to_ascii_lowercase();
    let is_wanted = PAGE_ENDINGS.iter().any(|ending| crate::files::selection::has_ending(name, ending));
    if is_wanted || content_type.starts_with("application/xhtml") {
        return false;
    }
    let text = String::from_utf8_lossy(start).to_ascii_lowercase();
    first_name(text.trim_start_matches('\u{FEFF}'))
        .is_some_and(|name| name == "html" || (content_type.starts_with("text/html") && HTML_ELEMENTS.contains(&name)))
}

/// Of the DOCTYPE or of the first element.
fn first_name(mut text: &str) -> Option<&str> {
    loop {
        let markup = text.trim_start().strip_prefix('<')?;
        if markup.starts_with("!--") {
            text = markup.split_once("-->")?.1;
        } else if markup.starts_with('?') {
            text = markup.split_once('>')?.1;
        } else {
            let name = markup.strip_prefix("!doctype").unwrap_or(markup).trim_start();
            return name.split(|c: char| c.is_whitespace() || "/>".contains(c)).next();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_are_told_from_feeds() {
        for (name, content_type, body, is_page) in [
            ("feed", "application/xml", "\n<!DOCTYPE HTML><title>Log in</title>", true),
            ("feed", "", "<?xml version='1.0'?><!-- a > b --><html xmlns='x'/>", true),
            ("feed", "text/html; charset=utf-8", "<h1>Try later</h1>", true),
            ("feed", "text/html", "<?xml version='1.0'?><rss><title>x</title></rss>", false),
            ("feed", "text/xml", "<title>x</title>", false),
            ("page.xhtml", "text/html", "<html/>", false),
            ("feed", "text/html", "PK\u{3}\u{4}<html>", false),
        ] {
            assert_eq!(is_error_page(name, content_type, body.as_bytes()), is_page, "{body}");
        }
    }
}
