//! The latest index of each document, which sessions share, and what it would take to bring one up to date.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use xweir_proto::v1;
use xweir_query::Result;
use xweir_query::pattern::Pattern;

use super::concerns::may_concern;
use super::history::History;
use super::{Earlier, Index, Tracking, Update};
use crate::database::network::random;
use crate::database::table::Table;
use crate::database::{Changed, Database, Snapshot, State};
use crate::relational::catalog::{Catalog, Known, Seen};
use crate::relational::layout::Layout;
use crate::source::Deferral;

const KEPT_DOCUMENTS: usize = 4096;
/// A session that waits for another's work looks this often whether it is still wanted.
const BETWEEN_LOOKS: Duration = Duration::from_millis(20);

/// With more changed rows than this, they are fetched even if no query needs them.
const MOST_UNFETCHED_ROWS: usize = 256;
/// A backlog of changed rows that takes less time than this is fetched whatever the patience. Each deferral would only leave it longer.
const SHORT_BACKLOG: Duration = Duration::from_millis(100);

#[derive(Clone)]
struct Latest {
    index: Arc<Index>,
    layout: Arc<Layout>,
    holds_in: State,
    /// When the index was last known to be current.
    last_current: Instant,
    /// A later state, and the keys of the rows that differ in it. They have not been fetched yet.
    unfetched: Option<(State, Arc<[Vec<String>]>)>,
}

#[derive(Default)]
struct Document {
    /// Held while the next index is worked out.
    latest: Mutex<Option<Latest>>,
    /// What the last pass over all its rows took.
    pass_time: Mutex<Duration>,
    history: Mutex<History>,
}

pub struct Indexes(quick_cache::sync::Cache<v1::Scope, Arc<Document>>);

impl Default for Indexes {
    fn default() -> Indexes {
        Indexes(quick_cache::sync::Cache::new(KEPT_DOCUMENTS))
    }
}

impl Latest {
    fn tables(&self) -> Vec<&Table> {
        self.layout.tables.iter().map(Arc::as_ref).collect()
    }

    /// The same index, with what a feed says of the state now. `None` if the index has to be worked out anew.
    async fn followed_to_now(self, database: &dyn Database) -> Option<Latest> {
        let (state, changes) = database.changes_at_hand(&self.holds_in, &self.tables()).await?;
        if changes.iter().all(|changed| *changed == Changed::Rows(Vec::new())) {
            return Some(Latest { holds_in: state, last_current: Instant::now(), unfetched: None, ..self });
        }
        let Ok([Changed::Rows(rows)]) = <[Changed; 1]>::try_from(changes) else { return None };
        (rows.len() <= MOST_UNFETCHED_ROWS).then(|| Latest { unfetched: Some((state, rows.into())), ..self })
    }
}

impl Indexes {
    /// The index, if that needs no snapshot, and whether it holds only for the `concerns`.
    pub async fn at_hand(
        &self,
        scope: &v1::Scope,
        concerns: &[v1::Pattern],
        database: &dyn Database,
    ) -> Option<(Arc<Index>, bool)> {
        let document = self.0.get(scope)?;
        let mut latest = document.latest.try_lock()?.clone()?;
        let last_known = latest.unfetched.as_ref().map_or(&latest.holds_in, |(state, _)| state);
        if database.has_surely_left(last_known) || database.state().await.as_ref() != Some(last_known) {
            latest = latest.followed_to_now(database).await?;
            if let Some(shared) =
                document.latest.try_lock()?.as_mut().filter(|it| Arc::ptr_eq(&it.index, &latest.index))
            {
                *shared = latest.clone();
            }
        }
        let Some((_, rows)) = latest.unfetched else {
            return Some((latest.index, false));
        };
        let is_untouched =
            |concern| Pattern::try_from(concern).is_ok_and(|it| !may_concern(&it, &rows, &latest.layout));
        (!concerns.is_empty() && concerns.iter().all(is_untouched)).then_some((latest.index, true))
    }

    pub fn row_changes(&self, scope: &v1::Scope, from: &[u8], to: &[u8]) -> Vec<v1::RowChanges> {
        self.0.get(scope).map(|document| document.history.lock().between(from, to)).unwrap_or_default()
    }

    fn document(&self, scope: &v1::Scope) -> Result<Arc<Document>> {
        self.0.get_or_insert_with(scope, || Ok(Arc::default()))
    }

    /// Sessions in one state wait for one of them to work it out.
    pub fn get(&self, catalog: &Catalog, scope: &v1::Scope) -> Result<Arc<Index>> {
        let document = self.document(scope)?;
        let unshared = || {
            let started = Instant::now();
            let index = Update::new(catalog, scope, None)?.index;
            *document.pass_time.lock() = started.elapsed();
            Ok(Arc::new(index))
        };
        let Some(state) = catalog.snapshot.state() else { return unshared() };
        let mut latest = loop {
            match document.latest.try_lock_for(BETWEEN_LOOKS) {
                Some(latest) => break latest,
                None => catalog.stop.check()?,
            }
        };
        if let Some(latest) = latest.as_ref().filter(|latest| latest.holds_in == state) {
            return Ok(latest.index.clone());
        }
        let layout = catalog.document(scope)?;
        if !layout.is_stored() {
            drop(latest);
            return unshared();
        }
        let tables: Vec<&Table> = layout.tables.iter().map(|table| &**table).collect();
        let mut earlier = None;
        if let Some(Latest { holds_in, index, .. }) = &*latest {
            let has_feed = index.tracking != Tracking::Nothing;
            let changes = has_feed.then(|| catalog.snapshot.changes_since(holds_in, &tables)).transpose()?;
            earlier = Some(Earlier { index, changes });
        }
        let started = Instant::now();
        let Update { index, took_a_pass, step } = Update::new(catalog, scope, earlier.as_ref())?;
        let reads_the_same = |snapshot: &dyn Snapshot| {
            let (known, seen) = (Known::default(), Seen::default());
            let second = Catalog { snapshot, known: &known, seen: &seen, documents: Default::default(), ..*catalog };
            Ok(Update::new(&second, scope, earlier.as_ref())?.index.version == index.version)
        };
        let is_vouched_for = catalog.snapshot.vouches(&tables, &reads_the_same)?;
        let index = Arc::new(index);
        if let Some(step) = step {
            document.history.lock().push(v1::RowChanges { is_dead_end: !is_vouched_for, ..step });
        }
        if is_vouched_for {
            *latest =
                Some(Latest { index: index.clone(), layout, holds_in: state, last_current: started, unfetched: None });
        }
        if took_a_pass {
            *document.pass_time.lock() = started.elapsed();
        }
        Ok(index)
    }

    /// Some if [`Indexes::get`] is expected to take too long for a query with this `patience`.
    pub fn deferral(&self, catalog: &Catalog, scope: &v1::Scope, patience: Duration) -> Result<Option<Deferral>> {
        let document = self.document(scope)?;
        let pass_time = *document.pass_time.lock();
        if pass_time < patience || catalog.seen.lock().contains_key(scope) {
            return Ok(None);
        }
        let whole_pass = |activity: Bytes| Ok(Some(Deferral { expected: pass_time, activity }));
        // Where no index can be kept for a state, a check is as futile as on a source that never rests.
        let restless = || whole_pass(random().to_le_bytes().to_vec().into());
        let Some(state) = catalog.snapshot.state() else { return restless() };
        let of_state = || whole_pass(format!("{} {}", state.generation, state.token).into());
        // With a feed, another session's work is likely to be short, and to leave little for this one.
        let wait = if catalog.snapshot.has_feed() { patience } else { Duration::ZERO };
        let Some(latest) = document.latest.try_lock_for(wait).map(|latest| latest.clone()) else { return of_state() };
        if latest.as_ref().is_some_and(|latest| latest.holds_in == state) {
            return Ok(None);
        }
        let layout = catalog.document(scope)?;
        if !layout.is_stored() {
            return restless();
        } else if !catalog.snapshot.has_feed() {
            return of_state();
        }
        // After one pass, the feed tells the changes again.
        let Some(Latest { holds_in: earlier, index, last_current, .. }) =
            latest.filter(|latest| latest.index.tracking != Tracking::Nothing)
        else {
            return whole_pass(Bytes::new());
        };
        let tables: Vec<&Table> = layout.tables.iter().map(|table| &**table).collect();
        let rows_of = |changed: &Changed| if let Changed::Rows(rows) = changed { Some(rows.len()) } else { None };
        let changes = catalog.snapshot.changes_since(&earlier, &tables)?;
        let Some(rows) = changes.iter().map(rows_of).sum::<Option<usize>>() else { return whole_pass(Bytes::new()) };
        let expected = pass_time.mul_f64(index.share_of_pass(rows));
        let keeps_up = index.keeps_up_with(rows, last_current.elapsed(), pass_time);
        if expected < patience || (keeps_up && expected < SHORT_BACKLOG) {
            return Ok(None);
        }
        // To wait for a pause in writes that can be kept up with would only let their backlog grow.
        let activity = if keeps_up { Bytes::new() } else { rows.to_le_bytes().to_vec().into() };
        Ok(Some(Deferral { expected, activity }))
    }
}
