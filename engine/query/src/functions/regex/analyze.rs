//! `fn:analyze-string`, which gives the matches and their groups as XML.

use std::ops::Range;

use xweir_xml::{Builder, Name, NameId};

use super::compiled::{Compiled, Search};
use crate::Result;
use crate::functions::call::give_tree;
use crate::functions::{Call, NAMESPACE};
use crate::memory::Charge;
use crate::value::ColumnBuilder;

struct Report<'a> {
    builder: Builder,
    input: &'a str,
    children: &'a [Vec<usize>],
    group: NameId,
    number: NameId,
}

pub fn analyze(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let (input, compiled) = (call.text(0), Compiled::of(call, 2)?);
    let mut search = compiled.search(&input, true, call.evaluator)?;
    let mut builder = Builder::default();
    let [root, matched, unmatched, group] = ["analyze-string-result", "match", "non-match", "group"]
        .map(|local| builder.intern(&Name::new("fn", local, NAMESPACE)));
    let number = builder.intern(&Name::local("nr"));
    builder.open_element(root);
    let mut report = Report { builder, input: &input, children: &compiled.translated.children, group, number };
    let (mut done, mut charge) = (0, Charge::default());
    while done < input.len() {
        let found = search.find()?.unwrap_or(input.len()..input.len());
        if done < found.start {
            report.builder.open_element(unmatched);
            report.builder.text(&input[done..found.start]);
            report.builder.close();
        }
        done = found.end;
        if !found.is_empty() {
            report.builder.open_element(matched);
            report.fill(0, found, &search);
        }
        report.builder.check_size()?;
        charge.follow(report.builder.memory())?;
    }
    drop(charge);
    give_tree(out, report.builder)
}

impl Report<'_> {
    /// Writes the content of the open element, which stands for a group, and closes it.
    fn fill(&mut self, group: usize, place: Range<usize>, search: &Search) {
        let captured = self.children[group].iter().filter_map(|&child| Some((child, search.group(child)?)));
        let (mut captured, mut done) = (captured.collect::<Vec<_>>(), place.start);
        captured.sort_by_key(|(_, inner)| (inner.start, inner.end));
        for (child, inner) in captured {
            // What a group captured in an earlier round of a loop may lie outside its parent.
            if done <= inner.start && inner.end <= place.end {
                self.builder.text(&self.input[done..inner.start]);
                self.builder.open_element(self.group);
                self.builder.attribute(self.number, &child.to_string());
                done = inner.end;
                self.fill(child, inner, search);
            }
        }
        self.builder.text(&self.input[done..place.end]);
        self.builder.close();
    }
}
