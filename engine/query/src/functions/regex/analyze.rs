//! `fn:analyze-string`, which gives the matches and their groups as XML.

use std::ops::Range;
use std::sync::Arc;

use xweir_xml::{Builder, Name, NameId, Origin};

use super::compiled::{Compiled, Search};
use crate::Result;
use crate::functions::NAMESPACE;
use crate::functions::call::Batch;
use crate::memory::{self, Charge};
use crate::value::{Column, Items};

struct Report<'a> {
    builder: &'a mut Builder,
    input: &'a str,
    children: &'a [Vec<usize>],
    group: NameId,
    number: NameId,
}

/// The trees of a batch go into one segment.
pub fn analyze(batch: &Batch) -> Result<Column> {
    let (mut builder, mut charge, mut roots) = (Builder::default(), Charge::default(), Vec::new());
    let [root, matched, unmatched, group] = ["analyze-string-result", "match", "non-match", "group"]
        .map(|local| builder.intern(&Name::new("fn", local, NAMESPACE)));
    let number = builder.intern(&Name::local("nr"));
    for call in batch.calls() {
        let (input, compiled) = (call.text(0), Compiled::of(&call, 2)?);
        let mut search = compiled.search(&input, true, call.evaluator)?;
        roots.push(builder.next_node());
        builder.open_element(root);
        let mut report =
            Report { builder: &mut builder, input: &input, children: &compiled.translated.children, group, number };
        let mut done = 0;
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
        builder.close();
    }
    drop(charge);
    let segment = Arc::new(builder.finish(Origin::Constructed)?);
    let mut trees = Items::default();
    trees.push_nodes(&segment, &roots);
    memory::hold(&segment).map(|()| Column::one_each(trees))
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
