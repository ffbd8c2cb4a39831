//! A pattern that is one class of characters, such as `\s+` or `[^a-z]`. Most calls of `tokenize` and `replace` have one.
//!
//! It matches every few bytes, where starting an automaton would cost more than the search.

use std::ops::Range;

use regex_syntax::hir::{self, HirKind};

pub struct Class {
    ascii: [bool; 128],
    /// In order.
    ranges: Vec<(char, char)>,
    /// Whether a match takes all the neighbouring characters of the class.
    repeats: bool,
}

impl Class {
    pub fn of(pattern: &str) -> Option<Class> {
        let tree = regex_syntax::parse(pattern).ok()?;
        let (one, repeats) = match tree.kind() {
            HirKind::Repetition(hir::Repetition { min: 1, max: None, greedy: true, sub }) => (sub.kind(), true),
            other => (other, false),
        };
        let ranges: Vec<(char, char)> = match one {
            HirKind::Class(hir::Class::Unicode(class)) => class.iter().map(|it| (it.start(), it.end())).collect(),
            HirKind::Literal(hir::Literal(bytes)) if bytes.len() == 1 => vec![(bytes[0].into(), bytes[0].into())],
            _ => return None,
        };
        Some(Class { ascii: std::array::from_fn(|byte| is_among(byte as u8 as char, &ranges)), ranges, repeats })
    }

    /// The first match that starts at `from` or later.
    #[inline]
    pub fn find(&self, text: &str, from: usize) -> Option<Range<usize>> {
        let start = self.skip(text, from, false);
        let first = text[start..].chars().next()?;
        Some(start..if self.repeats { self.skip(text, start, true) } else { start + first.len_utf8() })
    }

    /// Where the characters from `at` on stop being members, or stop being none.
    #[inline]
    fn skip(&self, text: &str, mut at: usize, are_members: bool) -> usize {
        while let Some(&byte) = text.as_bytes().get(at) {
            let (is_member, bytes) = match self.ascii.get(usize::from(byte)) {
                Some(&is_member) => (is_member, 1),
                None => text[at..].chars().next().map_or((false, 1), |c| (is_among(c, &self.ranges), c.len_utf8())),
            };
            if is_member != are_members {
                break;
            }
            at += bytes;
        }
        at
    }
}

fn is_among(c: char, ranges: &[(char, char)]) -> bool {
    ranges.get(ranges.partition_point(|&(_, last)| last < c)).is_some_and(|&(first, _)| first <= c)
}
