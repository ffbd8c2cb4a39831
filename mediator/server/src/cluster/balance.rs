//! Moves views to their owners. A node gets what it owns, and lets go of the rest once the owners hold it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use xweir_core::{Mediator, Stored, contained};
use xweir_query::{Error, ErrorKind, Result, STACK_BYTES};

use super::Cluster;

const BETWEEN_ROUNDS: Duration = Duration::from_millis(250);
/// A view that was copied for a join stays while such queries keep coming.
const BORROWED_FOR: Duration = Duration::from_secs(60);
/// The pause after a failure doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

pub fn start(cluster: Arc<Cluster>) -> Result<()> {
    let work = move || {
        // By view, when the last attempt failed and how long to wait.
        let mut failures = HashMap::<u64, (Instant, Duration)>::new();
        while let Ok(mediator) = cluster.leaving.check().and_then(|()| cluster.mediator()) {
            let views = mediator.placed_views();
            failures.retain(|id, _| views.iter().any(|view| view.id == *id));
            for view in &views {
                let failed = failures.get(&view.id).copied();
                if failed.is_some_and(|(time, pause)| time.elapsed() < pause) {
                    continue;
                } else if let Err(error) = contained(|| cluster.settle(view, &mediator)) {
                    tracing::warn!("cannot take over the view `{}`: {}", view.name, error.message().escape_debug());
                    let pause = failed.map_or(Duration::from_secs(1), |failed| (failed.1 * 2).min(LONGEST_PAUSE));
                    failures.insert(view.id, (Instant::now(), pause));
                } else {
                    failures.remove(&view.id);
                }
            }
            drop(mediator);
            std::thread::sleep(BETWEEN_ROUNDS);
        }
    };
    let thread = std::thread::Builder::new().name("balance".into()).stack_size(STACK_BYTES).spawn(work);
    thread.map(drop).map_err(|error| Error::new(ErrorKind::Internal, format!("cannot start a thread: {error}")))
}

impl Cluster {
    fn settle(&self, view: &Stored, mediator: &Mediator) -> Result<()> {
        let roster = self.roster();
        let (owners, is_held) = (roster.owners(&view.name), view.bytes.is_some());
        if !owners.iter().any(|owner| owner.name == self.name) {
            let is_handed_over =
                || owners.iter().all(|owner| owner.answers() && owner.member.held.contains_key(&view.id));
            let is_spare = view.borrowed_unused_for.map_or_else(is_handed_over, |unused| unused > BORROWED_FOR);
            return if is_held && is_spare { mediator.let_go(&view.name) } else { Ok(()) };
        }
        let has_copy = !self.other_holders(&view.name).is_empty();
        match view.borrowed_unused_for {
            None if is_held => Ok(()),
            // One owner asks the source, and the others then copy from it.
            _ if !is_held && !has_copy && !self.earlier_owners(&view.name).is_empty() => Ok(()),
            _ => mediator.take_over(&view.name, has_copy, &self.leaving),
        }
    }
}
