//! What the plugin `test_decoding` says of a change:
//!
//! ```text
//! table public."a b": UPDATE: old-key: id[integer]:1 new-tuple: id[integer]:2 tags[text[]]:'{it''s}' note[text]:null
//! table public.t, public.u: TRUNCATE: (no-flags)
//! ```

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Relation {
    pub schema: String,
    pub name: String,
}

pub struct Line<'a> {
    pub relations: Vec<Relation>,
    action: &'a str,
    tuples: &'a str,
}

/// Which columns name a relation's rows.
#[derive(Debug, PartialEq, Eq)]
pub struct Key {
    pub columns: Vec<String>,
    /// Whether an update that changes them is sure to give their old values.
    pub is_in_identity: bool,
}

impl<'a> Line<'a> {
    pub fn parse(text: &'a str) -> Option<Line<'a>> {
        let (mut rest, mut relations) = (text.strip_prefix("table ")?, Vec::new());
        loop {
            let schema = identifier(&mut rest)?;
            rest = rest.strip_prefix('.')?;
            relations.push(Relation { schema, name: identifier(&mut rest)? });
            if !skip(&mut rest, ", ") {
                let (action, tuples) = rest.strip_prefix(": ")?.split_once(':')?;
                return Some(Line { relations, action, tuples });
            }
        }
    }

    /// The row's key, before and after. `None` if the line does not tell.
    pub fn keys(&self, key: &Key) -> Option<Vec<Vec<String>>> {
        let mut rest = self.tuples;
        let mut keys = match self.action {
            "UPDATE" if skip(&mut rest, " old-key:") => vec![tuple(&mut rest, key)?, tuple(&mut rest, key)?],
            "UPDATE" if key.is_in_identity => vec![tuple(&mut rest, key)?],
            "INSERT" | "DELETE" => vec![tuple(&mut rest, key)?],
            _ => return None,
        };
        keys.dedup();
        (rest.is_empty() && !key.columns.is_empty()).then_some(keys)
    }
}

fn skip(rest: &mut &str, prefix: &str) -> bool {
    rest.strip_prefix(prefix).map(|after| *rest = after).is_some()
}

fn take_until<'a>(rest: &mut &'a str, is_end: impl Fn(char) -> bool) -> &'a str {
    let taken;
    (taken, *rest) = rest.split_at(rest.find(is_end).unwrap_or(rest.len()));
    taken
}

/// What stands between two marks, still with those inside it doubled.
fn quoted<'a>(rest: &mut &'a str, mark: char) -> Option<&'a str> {
    let inside = rest.strip_prefix(mark)?;
    while let Some(open) = rest.strip_prefix(mark) {
        *rest = open.split_once(mark)?.1;
    }
    inside.get(..inside.len() - rest.len() - 1)
}

fn identifier(rest: &mut &str) -> Option<String> {
    if rest.starts_with('"') {
        return Some(quoted(rest, '"')?.replace("\"\"", "\""));
    }
    Some(take_until(rest, |c| !c.is_ascii_alphanumeric() && c != '_').to_string()).filter(|name| !name.is_empty())
}

/// Reads the columns of one row, and keeps the key's.
fn tuple(rest: &mut &str, key: &Key) -> Option<Vec<String>> {
    let mut values = vec![None; key.columns.len()];
    while !skip(rest, " new-tuple:") && skip(rest, " ") {
        let name = identifier(rest)?;
        *rest = rest.strip_prefix('[')?;
        while !skip(rest, "]:") {
            if rest.starts_with('"') {
                quoted(rest, '"')?;
            } else {
                *rest = rest.get(1..)?;
            }
        }
        let is_quoted = rest.starts_with('\'');
        let value = if is_quoted { quoted(rest, '\'')? } else { take_until(rest, |c| c == ' ') };
        // The other bare words are `null` and `unchanged-toast-datum`.
        if let Some(place) = key.columns.iter().position(|column| *column == name)
            && (is_quoted || value.parse::<i64>().is_ok())
        {
            values[place] = Some(value.replace("''", "'"));
        }
    }
    values.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(change: &str, columns: &[&str], is_in_identity: bool) -> Option<String> {
        let key = Key { columns: columns.iter().map(|column| column.to_string()).collect(), is_in_identity };
        let keys = Line::parse(&format!("table public.t: {change}"))?.keys(&key)?;
        Some(keys.iter().map(|key| key.join("+")).collect::<Vec<_>>().join("|"))
    }

    #[test]
    fn quotes_hide_whatever_is_in_them() {
        let line = Line::parse("table \"a.b\".\"c\"\": é\n\", public.t: TRUNCATE: (no-flags)").unwrap();
        let names: Vec<_> = line.relations.iter().map(|it| (&*it.schema, &*it.name)).collect();
        assert_eq!(names, [("a.b", "c\": é\n"), ("public", "t")]);
        let change = r#"INSERT: v["x]:'"[]]:' id[integer]:9 ''' b[bit]:B'01' id[integer]:-1 "K k"[text]:'''é\'"#;
        assert_eq!(keys(change, &["K k", "id"], true).unwrap(), r"'é\+-1");
        assert_eq!(keys("DELETE: id[text]:''", &["id"], true).unwrap(), "");
    }

    #[test]
    fn a_key_that_moves_stands_twice() {
        let change = "UPDATE: old-key: id[integer]:1 new-tuple: id[integer]:2 v[text]:null";
        assert_eq!(keys(change, &["id"], false).unwrap(), "1|2");
    }

    #[test]
    fn a_line_without_the_whole_key_gives_none() {
        for change in [
            "UPDATE: id[integer]:1",
            "UPDATE: old-key: u[integer]:1 new-tuple: id[integer]:2 u[integer]:2",
            "UPDATE: old-key: id[text]:'a' new-tuple: id[text]:unchanged-toast-datum",
            "UPDATE: old-key: id[integer]:1",
            "DELETE: (no-tuple-data)",
            "INSERT: id[integer]:null",
            "INSERT: id[text]:'cut",
            "INSERT: id[te",
            "TRUNCATE: (no-flags)",
        ] {
            assert_eq!(keys(change, &["id"], false), None, "{change}");
        }
        assert_eq!(keys("INSERT: id[integer]:1", &[], true), None);
    }
}
