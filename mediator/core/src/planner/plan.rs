//! Where the nodes of one scan come from, as data.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use xweir_query::pattern::Pattern;

use super::{Rejection, ViewMatch};
use crate::catalog::View;
use crate::matching::Answer;
use crate::overlay::Overlay;
use crate::source::DocumentVersion;

const UPKEEP_PER_ROW: Duration = Duration::from_micros(100);
const MOST_OVERLAID_ROWS: usize = 8192;
const BETWEEN_FOLDS: Duration = Duration::from_secs(20);
/// A fold of scattered rows takes nearly as long as a fill. So folds are also at least this many fills' time apart.
const FILLS_BETWEEN_FOLDS: u32 = 20;

pub struct ScanPlan {
    /// No two parts have the same document. Their nodes are merged in document order.
    pub parts: Vec<Part>,
    /// Whether the views were young enough to be used with no check.
    pub skips_check: bool,
    /// The views that lack a change of their source.
    pub behind: Vec<Behind>,
    pub rejected: Vec<(Arc<View>, Rejection)>,
    /// How many changed rows its check has brought.
    pub fetched_rows: usize,
}

pub enum Part {
    /// The documents for which one view answers alone.
    Local(LocalPart),
    /// The documents that the source answers alone: those with these names, or else all.
    Source(Option<Vec<String>>),
    /// The documents of a listing, each of which several views and the source may share.
    Divided(DividedPart),
    /// A view that another node holds. It is copied here and the scan is planned again, so only `explain` meets this part.
    Peer(Arc<View>),
}

#[derive(Clone)]
pub struct LocalPart {
    pub matched: ViewMatch,
    pub answer: Arc<Answer>,
    /// `None` for all of the view's documents.
    pub names: Option<RangeInclusive<String>>,
    /// The view's documents that have changed or gone, in order.
    pub skipped: Vec<String>,
    /// How many documents are left.
    pub documents: usize,
    /// The rows that have changed since the view's version of the scan's one table.
    pub overlay: Option<Overlay>,
}

pub struct DividedPart {
    pub matches: Vec<ViewMatch>,
    pub groups: Vec<Group>,
    /// Each document of the listing, with the number of its group.
    pub documents: Vec<(Arc<DocumentVersion>, usize)>,
    /// Whether a view has only some key ranges of a document.
    pub lacks_ranges: bool,
}

/// The documents for which the same views count.
pub struct Group {
    /// The numbers of the matches that select nodes, and of those that fill holes.
    pub answering: Vec<usize>,
    pub filling: Vec<usize>,
    /// `None` if the views answer alone.
    pub remainder: Option<Pattern>,
}

pub struct Behind {
    pub view: Arc<View>,
    pub lacks: Lack,
    /// The digest of the listing that showed it.
    pub seen: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lack {
    /// Documents or key ranges, which the source has to send. They are about so large.
    Data { bytes: u64 },
    /// So many rows, which an overlay has.
    OverlaidRows(usize),
    /// It only has documents that have gone.
    Nothing,
}

impl Behind {
    /// To fold an overlay rewrites each chunk that has one of its rows, so rows are gathered for a while.
    pub fn is_worth_a_refresh(&self) -> bool {
        let Lack::OverlaidRows(rows) = self.lacks else { return true };
        let since_refresh = self.view.stored.contents().refreshed.and_then(|time| time.elapsed().ok());
        let between_folds = BETWEEN_FOLDS.max(self.view.upkeep.longest_round() * FILLS_BETWEEN_FOLDS);
        rows >= MOST_OVERLAID_ROWS || since_refresh.is_none_or(|time| time >= between_folds)
    }

    /// About how much the source has to send for what the view lacks. `None` if it need not be asked.
    pub fn bytes_to_read(&self) -> Option<u64> {
        if let Lack::Data { bytes } = self.lacks { Some(bytes) } else { None }
    }
}

impl ScanPlan {
    pub fn of_parts(parts: Vec<Part>) -> ScanPlan {
        ScanPlan { parts, skips_check: false, behind: Vec::new(), rejected: Vec::new(), fetched_rows: 0 }
    }

    /// What counts against the views of the time that the check and any wait took. To fetch many rows is upkeep, which falls
    /// to whichever query comes first. Were that counted, a view that had been left for a while would never be tried again.
    pub fn price_of_check(&self, time: Duration) -> Duration {
        time.saturating_sub(UPKEEP_PER_ROW.mul_f64(self.fetched_rows as f64))
    }

    pub fn needs_source(&self) -> bool {
        self.parts.iter().any(Part::needs_source)
    }

    /// The views that have a part in the answer. One may come twice.
    pub fn views(&self) -> Vec<&Arc<View>> {
        let mut views = Vec::new();
        for part in &self.parts {
            match part {
                Part::Local(local) => views.push(&local.matched.view),
                Part::Peer(view) => views.push(view),
                Part::Source(_) => {}
                // With no document at all, it is the first view that says so.
                Part::Divided(divided) if divided.documents.is_empty() => {
                    views.extend(divided.matches.first().map(|first| &first.view))
                }
                Part::Divided(divided) => {
                    let helping = divided.groups.iter().flat_map(|group| group.answering.iter().chain(&group.filling));
                    views.extend(helping.map(|&number| &divided.matches[number].view));
                }
            }
        }
        views
    }
}

impl Part {
    pub fn needs_source(&self) -> bool {
        match self {
            Part::Local(_) | Part::Peer(_) => false,
            Part::Source(_) => true,
            Part::Divided(divided) => divided.needs_source(),
        }
    }
}

impl DividedPart {
    pub fn needs_source(&self) -> bool {
        self.lacks_ranges || self.groups.iter().any(|group| group.remainder.is_some())
    }

    /// Each group that a view has a part in, with its documents.
    pub fn helped_groups(&self) -> impl Iterator<Item = (&Group, Vec<&DocumentVersion>)> {
        let helped =
            self.groups.iter().enumerate().filter(|(_, group)| group.answering.len() + group.filling.len() > 0);
        helped.map(|(number, group)| {
            let members = self.documents.iter().filter(|(_, own_group)| *own_group == number);
            (group, members.map(|(document, _)| &**document).collect())
        })
    }
}
