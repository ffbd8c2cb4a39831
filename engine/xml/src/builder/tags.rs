//! The markup of each name, for a builder that prints.

use crate::write::{PADDING, append, write_name};
use crate::{Name, NameId};

/// For each name, `<name`, `</name>` and ` name="` lie side by side in the text.
pub(super) struct PrintedTags {
    text: String,
    bounds: Vec<[usize; 4]>,
}

impl PrintedTags {
    /// It has the tags of the empty name, which is the first of each builder.
    pub fn new() -> PrintedTags {
        PrintedTags { text: String::new(), bounds: vec![[0; 4]] }
    }

    pub fn add(&mut self, name: &Name) {
        let text = &mut self.text;
        text.truncate(self.bounds.last().map_or(0, |last| last[3]));
        let start = text.len();
        let [open, close, attribute] = [("<", ""), ("</", ">"), (" ", "=\"")].map(|(before, after)| {
            text.push_str(before);
            write_name(name, text);
            text.push_str(after);
            text.len()
        });
        text.push_str(PADDING);
        self.bounds.push([start, open, close, attribute]);
    }

    #[inline(always)]
    pub fn write(&self, part: TagPart, name: NameId, out: &mut String) {
        let bounds = &self.bounds[name as usize];
        append(&self.text, bounds[part as usize]..bounds[part as usize + 1], out);
    }
}

#[derive(Clone, Copy)]
pub(super) enum TagPart {
    Open,
    Close,
    Attribute,
}
