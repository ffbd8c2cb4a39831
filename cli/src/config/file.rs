//! Reads the TOML file. Every error names its line, and none repeats a line, which may hold a secret.

use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};

use toml_edit::{Document, Item, TableLike, Value};

use crate::{Failure, Outcome, input};

pub struct File {
    path: PathBuf,
    document: Document<String>,
}

pub struct Entry<'a> {
    file: &'a File,
    pub key: &'a str,
    item: &'a Item,
    /// The file and the line.
    pub place: String,
}

fn place(path: &Path, text: &str, span: Option<Range<usize>>) -> String {
    let before = span.and_then(|span| text.get(..span.start)).unwrap_or_default();
    format!("{}, line {}", path.display(), before.matches('\n').count() + 1)
}

fn line_at(text: &str, span: Option<Range<usize>>) -> &str {
    let before = span.and_then(|span| text.get(..span.start)).unwrap_or_default();
    text[before.rfind('\n').map_or(0, |end| end + 1)..].lines().next().unwrap_or_default()
}

impl File {
    pub fn read(path: &Path) -> Outcome<File> {
        let text = input::read(path)?.replace("\r\n", "\n");
        let malformed = |error: toml_edit::TomlError| {
            let invisible = line_at(&text, error.span()).chars().find_map(xweir_xml::chars::describe_invisible);
            let hint = invisible.map(|what| format!("; the line has {what}")).unwrap_or_default();
            Failure::Request(format!("{}: {}{hint}", place(path, &text, error.span()), error.message().trim()))
        };
        Ok(File { path: path.into(), document: Document::parse(text.clone()).map_err(malformed)? })
    }

    /// Relative paths count from the file's folder, also those inside URLs. No other thread may depend on the current one.
    pub fn in_its_folder<T>(&self, read: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
        let before = std::env::current_dir()?;
        std::env::set_current_dir(before.join(self.path.parent().unwrap_or(&before)))?;
        let outcome = read();
        std::env::set_current_dir(before)?;
        outcome
    }

    fn entries<'a>(&'a self, table: &'a dyn TableLike) -> Vec<Entry<'a>> {
        let entry = |(key, item): (&'a str, &'a Item)| {
            let span = table.key(key).and_then(|key| key.span()).or(item.span());
            Entry { file: self, key, item, place: place(&self.path, self.document.raw(), span) }
        };
        table.iter().map(entry).collect()
    }

    pub fn top(&self) -> Vec<Entry<'_>> {
        self.entries(self.document.as_table())
    }
}

impl<'a> Entry<'a> {
    pub fn error(&self, cause: impl Display) -> Failure {
        Failure::Request(format!("{}: `{}`: {cause}", self.place, self.key))
    }

    /// `known` are the right keys, each with its table, and `table` is where this one stands.
    pub fn unknown(&self, table: Option<&str>, known: Vec<(Option<&str>, &str)>) -> Failure {
        let name = |(home, key): &(Option<&str>, &str)| match home {
            _ if *home == table => format!("`{key}`"),
            Some(home) => format!("`{key}`, in the table [{home}]"),
            None => format!("`{key}`, before the first table"),
        };
        let distance = |it: &&(Option<&str>, &str)| strsim::osa_distance(&self.key.to_lowercase(), it.1);
        let advice = known.iter().min_by_key(distance).map(|it| format!("; the nearest is {}", name(it)));
        Failure::Request(format!("{}: there is no key `{}` here{}", self.place, self.key, advice.unwrap_or_default()))
    }

    pub fn entries(&self) -> Outcome<Vec<Entry<'a>>> {
        let table = self.item.as_table_like().ok_or_else(|| self.error("this must be a table"))?;
        Ok(self.file.entries(table))
    }

    /// The entries of these keys. The table may have no others.
    pub fn fields<const N: usize>(&self, keys: [&str; N]) -> Outcome<[Option<Entry<'a>>; N]> {
        let mut found = [const { None }; N];
        for entry in self.entries()? {
            let at = keys.iter().position(|key| *key == entry.key);
            found[at.ok_or_else(|| entry.unknown(None, keys.map(|key| (None, key)).into()))?].replace(entry);
        }
        Ok(found)
    }

    pub fn flag(&self) -> Outcome<bool> {
        self.item.as_bool().ok_or_else(|| self.error("write true or false"))
    }

    /// With no variable replaced.
    pub fn literal(&self) -> Outcome<&'a str> {
        self.item.as_str().ok_or_else(|| self.error("write a text in quotes"))
    }

    pub fn text(&self) -> Outcome<String> {
        self.item.as_integer().map_or_else(|| self.expanded(self.literal()?), |number| Ok(number.to_string()))
    }

    /// A list, or one text.
    pub fn texts(&self) -> Outcome<Vec<String>> {
        let one =
            |value: &Value| self.expanded(value.as_str().ok_or_else(|| self.error("write a list of texts in quotes"))?);
        self.item.as_array().map_or_else(|| Ok(vec![self.text()?]), |list| list.iter().map(one).collect())
    }

    /// With each `${VAR}` replaced. `$${` stands for `${`.
    pub fn expanded(&self, mut rest: &str) -> Outcome<String> {
        let mut text = String::new();
        while let Some((before, after)) = rest.split_once("${") {
            if let Some(before) = before.strip_suffix('$') {
                (text, rest) = (text + before + "${", after);
                continue;
            }
            let (name, after) = after
                .split_once('}')
                .ok_or_else(|| self.error("a `${` is never closed; write `$${` for the text itself"))?;
            let value = std::env::var(name).map_err(|_| self.error(format_args!("the variable {name} is not set")))?;
            (text, rest) = (text + before + &value, after);
        }
        Ok(text + rest)
    }
}
