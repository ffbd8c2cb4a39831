//! Text from a database that XML cannot hold. A query may work with it, but not put it into its answer.

use xweir_xml::{Kind, Origin, chars};

use super::{ItemRef, NodeRef};
use crate::{Error, Result};

const SHOWN_CHARACTERS: usize = 30;

impl ItemRef<'_> {
    /// Fails if writing the item would give a character that XML cannot hold.
    #[inline]
    pub fn check_characters(self) -> Result<()> {
        match self {
            ItemRef::Node(node) => {
                node.segment.find_illegal(node.id).map_or(Ok(()), |(leaf, found)| Err(refusal(node.with(leaf), found)))
            }
            ItemRef::Atomic(atomic) => atomic.as_str().map_or(Ok(()), check_characters),
            ItemRef::Function(_) => {
                let mut written = String::new();
                self.write(&mut written);
                check_characters(&written)
            }
        }
    }
}

fn check_characters(text: &str) -> Result<()> {
    let Some((at, found)) = chars::find_illegal(text) else { return Ok(()) };
    let before = &text[text.floor_char_boundary(at.saturating_sub(SHOWN_CHARACTERS))..at];
    Err(error(&format!("the text after {before:?}"), found))
}

/// Names the table and the column of the leaf, and its row by the first value there.
#[cold]
fn refusal(leaf: NodeRef, found: char) -> Error {
    let Origin::Document(table) = leaf.segment.origin() else {
        return error("a value from a database in a new node", found);
    };
    let column = if leaf.kind() == Kind::Text { leaf.parent().unwrap_or(leaf) } else { leaf };
    let first = column.parent().and_then(|row| row.attributes().chain(row.children()).next());
    let row = first.map(|first| {
        let value: String = first.value().chars().take(SHOWN_CHARACTERS).collect();
        format!(", row ({} = {})", first.name(), value.escape_debug())
    });
    error(&format!("the value in table {table}, column {}{}", column.name(), row.unwrap_or_default()), found)
}

fn error(what: &str, found: char) -> Error {
    Error::new("FODC0002", format!("XML cannot hold {what}: it has the character U+{:04X}", found as u32))
}
