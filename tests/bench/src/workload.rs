//! The files and the queries of a run.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use quick_xml::events::Event;

use crate::answer::resolve;

#[derive(Clone)]
pub struct Query {
    pub name: String,
    pub text: String,
}

impl Query {
    /// The prolog and the body, which a peer wraps in an expression of its own.
    pub fn split(&self) -> (&str, &str) {
        let mut rest = skip_filler(&self.text);
        while ["declare ", "import ", "xquery "].iter().any(|keyword| rest.starts_with(keyword)) {
            rest = skip_filler(skip_declaration(rest));
        }
        self.text.split_at(self.text.len() - rest.len())
    }

    /// The order of `distinct-values` is each engine's own choice.
    pub fn has_free_order(&self) -> bool {
        self.text.contains("distinct-values")
    }
}

/// Skips white space and comments, which nest.
fn skip_filler(text: &str) -> &str {
    let Some(mut rest) = text.trim_start().strip_prefix("(:") else { return text.trim_start() };
    while !rest.is_empty() && !rest.starts_with(":)") {
        rest = skip_filler(if rest.starts_with("(:") { rest } else { &rest[rest.ceil_char_boundary(1)..] });
    }
    skip_filler(rest.strip_prefix(":)").unwrap_or(rest))
}

/// Skips past the first semicolon outside strings and comments.
fn skip_declaration(mut text: &str) -> &str {
    loop {
        let mut characters = skip_filler(text).chars();
        text = match characters.next() {
            None | Some(';') => return characters.as_str(),
            Some(quote @ ('"' | '\'')) => characters.as_str().split_once(quote).map_or("", |(_, rest)| rest),
            Some(_) => characters.as_str(),
        };
    }
}

/// Reads a TOML file of `name = query`, or the inline tests of a QT3 test set.
pub fn queries(file: &Path) -> Result<Vec<Query>> {
    let text = fs::read_to_string(file).with_context(|| format!("cannot read {}", file.display()))?;
    if file.extension().is_some_and(|extension| extension == "xml") { from_test_set(&text) } else { from_toml(&text) }
}

pub fn from_toml(text: &str) -> Result<Vec<Query>> {
    let query = |(name, value): (&str, &toml_edit::Item)| {
        let text = value.as_str().with_context(|| format!("the query {name} is not a string"))?;
        Ok(Query { name: name.into(), text: text.into() })
    };
    toml_edit::Document::parse(text)?.iter().map(query).collect()
}

fn from_test_set(xml: &str) -> Result<Vec<Query>> {
    let mut reader = quick_xml::Reader::from_str(xml);
    let (mut queries, mut name, mut text) = (Vec::new(), String::new(), String::new());
    loop {
        match reader.read_event()? {
            Event::Start(tag) if tag.name().0 == "test-case" => {
                name = tag.try_get_attribute("name")?.context("a test case has no name")?.value.to_string();
            }
            Event::Start(_) => text.clear(),
            Event::Text(part) => text.push_str(&part.xml10_content()),
            Event::CData(part) => text.push_str(&part.xml10_content()),
            Event::GeneralRef(reference) => text.push_str(&resolve(&reference)?),
            Event::End(tag) if tag.name().0 == "test" && !text.trim().is_empty() => {
                queries.push(Query { name: name.clone(), text: text.clone() });
            }
            Event::Eof => return Ok(queries),
            _ => {}
        }
    }
}

/// The `*.xml` files below a folder, by name.
pub fn xml_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let (mut files, mut folders) = (Vec::new(), vec![folder.to_path_buf()]);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(&folder).with_context(|| format!("cannot list {}", folder.display()))? {
            let path = std::path::absolute(entry?.path())?;
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|extension| extension == "xml") {
                files.push(path);
            }
        }
    }
    ensure!(!files.is_empty(), "{} holds no *.xml file", folder.display());
    files.sort();
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_body_starts_after_the_last_declaration() {
        let body = |text: &str| Query { name: String::new(), text: text.into() }.split().1.to_string();
        assert_eq!(body("(: it's; (: so :) :) <a>&amp;</a>"), "<a>&amp;</a>");
        assert_eq!(body("(: a :) declare variable $a := ';'; (: ; :) declare variable $b := 1;\n($a)"), "($a)");
    }
}
