//! The paths of a view's source, and which of them the view has in full.
//!
//! It covers every version of every document that the view has had since its first fill, so a change costs nothing in
//! proportion to the other documents. What it says of a document that has gone can only keep a proof from succeeding.

use std::sync::Arc;

use foldhash::HashSet;
use xweir_proto::v1;
use xweir_query::pattern::{Pattern, Step};
use xweir_query::plan::Holdings;
use xweir_xml::{Summary, Union};

/// A source with more paths has names that are data, and a proof would take too long.
const MOST_PATHS: usize = 1 << 16;

#[derive(Debug)]
pub struct Coverage {
    summary: Arc<Summary>,
    is_lacking: Vec<bool>,
    is_split: bool,
}

impl Coverage {
    /// `None` if it is damaged.
    pub fn decode(sent: &v1::Coverage) -> Option<Coverage> {
        let summary = Summary::decode(&sent.paths).ok().filter(|summary| summary.ids().len() == sent.lacking.len())?;
        Some(Coverage {
            summary,
            is_lacking: sent.lacking.iter().map(|&byte| byte != 0).collect(),
            is_split: sent.is_split,
        })
    }

    pub fn encode(&self) -> v1::Coverage {
        let lacking = self.is_lacking.iter().copied().map(u8::from).collect();
        v1::Coverage { paths: self.summary.encode().into(), lacking, is_split: self.is_split }
    }

    /// For the view that stores this pattern.
    pub fn holdings(&self, pattern: &Pattern) -> Holdings<'_> {
        let steps = &pattern.steps[1..];
        Holdings {
            summary: &self.summary,
            is_lacking: &self.is_lacking,
            whole_from_depth: steps.iter().all(Step::is_one_level).then_some(steps.len() as u32),
            has_split_documents: self.is_split,
        }
    }
}

/// Gathers what the documents of a refresh add to a coverage.
#[derive(Default)]
pub struct NextCoverage {
    paths: Union,
    /// By the numbers that `paths` gives.
    is_lacking: Vec<bool>,
    is_split: bool,
    /// The hashes of the reports so far. Many documents have the same.
    seen: HashSet<u128>,
    /// Set once a document has come with no report.
    is_unknown: bool,
}

impl NextCoverage {
    pub fn add_document(&mut self, report: Option<&v1::Coverage>) {
        let hash = |report| xxhash_rust::xxh3::xxh3_128(&prost::Message::encode_to_vec(report));
        if self.is_unknown || report.is_some_and(|report| !self.seen.insert(hash(report))) {
            return;
        }
        match report.and_then(Coverage::decode) {
            Some(coverage) => self.add(&coverage),
            None => self.is_unknown = true,
        }
    }

    fn add(&mut self, coverage: &Coverage) {
        for (number, &is_lacking) in self.paths.add(&coverage.summary).into_iter().zip(&coverage.is_lacking) {
            self.is_lacking.resize(self.is_lacking.len().max(number as usize + 1), false);
            self.is_lacking[number as usize] |= is_lacking;
        }
        self.is_split |= coverage.is_split;
        self.is_unknown |= self.is_lacking.len() > MOST_PATHS;
    }

    /// `earlier` covers the documents that were not sent, if there are any. It is kept if nothing has been added to it.
    pub fn finish(mut self, earlier: Option<&Arc<Coverage>>) -> Option<Arc<Coverage>> {
        earlier.into_iter().for_each(|earlier| self.add(earlier));
        if self.is_unknown {
            return None;
        }
        let extent =
            |is_lacking: &[bool], is_split| (is_lacking.len(), is_lacking.iter().filter(|&&it| it).count(), is_split);
        if let Some(same) =
            earlier.filter(|it| extent(&it.is_lacking, it.is_split) == extent(&self.is_lacking, self.is_split))
        {
            return Some(same.clone());
        }
        let (summary, ids) = self.paths.finish();
        let mut is_lacking = vec![false; ids.len()];
        ids.iter().zip(self.is_lacking).for_each(|(&path, lacks)| is_lacking[path as usize] = lacks);
        Some(Arc::new(Coverage { summary: Arc::new(summary), is_lacking, is_split: self.is_split }))
    }
}
