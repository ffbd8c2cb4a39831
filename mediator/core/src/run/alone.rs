//! Streams a scan that one view answers alone. Its chunks are searched on all idle cores.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use xweir_query::plan::Scan;
use xweir_query::{Error, Result, parallel};
use xweir_xml::Fragment;

use super::{Run, cost};
use crate::index::Search;
use crate::matching::Answer;
use crate::store::Hot;
use crate::view::{Contents, View};

/// The chunks that are searched together grow from this many, so that a query that wants one node does not wait.
const FIRST_WAVE: usize = 2;
/// Of a view that is read from disk.
const WAVE_BYTES: u64 = 16 << 20;

/// Some documents of a view, and how they answer a scan.
#[derive(Clone)]
pub struct Holding {
    pub view: Arc<View>,
    pub contents: Arc<Contents>,
    pub answer: Arc<Answer>,
    pub documents: Range<usize>,
}

impl Holding {
    /// The scan's nodes in `held`. With a `search`, that is the chunk at `place`.
    pub fn select(
        &self,
        scan: &Scan,
        held: &Hot,
        search: Option<&Search>,
        (document, place): (usize, usize),
    ) -> Result<Option<Fragment>> {
        let placed = |error: Error| {
            error.within(format_args!("source `{}`: {}", scan.scope.split().0, self.contents.documents[document].name))
        };
        let lookups = search.map(|search| search.in_chunk(document, place));
        let selected = self.answer.select(held, lookups.as_ref().map(|lookups| lookups as _)).map_err(placed)?;
        self.view.usage.saved_bytes.fetch_add(cost::bytes_to_send(held, &selected), Relaxed);
        Ok((!selected.is_empty()).then(|| Fragment { segment: held.segment.clone(), selected }))
    }
}

pub struct Alone<'a> {
    run: &'a Run<'a>,
    scan: Scan,
    holding: Holding,
    search: Option<Search>,
    /// The document and the place of each chunk to search, and how many of them have been.
    chunks: Vec<(usize, usize)>,
    searched: usize,
    found: std::vec::IntoIter<Result<Option<Fragment>>>,
}

impl<'a> Alone<'a> {
    pub fn start(run: &'a Run<'a>, scan: &Scan, holding: Holding) -> Result<Alone<'a>> {
        let Holding { view, contents, answer, documents } = &holding;
        let all_of =
            |document: usize| (0..contents.documents[document].chunks.len()).map(move |place| (document, place));
        let search = run.search(view, contents, &answer.pattern)?;
        let chunks = match &search {
            Some(search) => search.chunks_of(documents.clone()).collect(),
            None => documents.clone().flat_map(all_of).collect(),
        };
        Ok(Alone { run, scan: scan.clone(), holding, search, chunks, searched: 0, found: Vec::new().into_iter() })
    }

    /// How many nodes the scan has. The outline may know.
    pub fn count(run: &'a Run<'a>, scan: &Scan, holding: Holding) -> Result<u64> {
        let Holding { view, contents, documents, .. } = &holding;
        let searcher = run.searcher(view, contents);
        let known = searcher
            .outline()?
            .filter(|_| documents.len() == contents.documents.len())
            .and_then(|outline| outline.count(&scan.pattern));
        view.usage.saved_bytes.fetch_add(known.unwrap_or(0) * cost::SENT_BYTES_PER_NODE, Relaxed);
        known.map_or_else(|| xweir_query::count_nodes(run, &mut Alone::start(run, scan, holding)?), Ok)
    }

    fn search_more(&mut self) -> Result<()> {
        let (Alone { scan, holding, search, .. }, interrupt) = (&*self, self.run.interrupt);
        let Holding { view, contents, .. } = holding;
        let (is_cold, mut bytes) = (contents.plain_bytes() > self.run.mediator.store.hot_budget() / 2, 0);
        let fits = |&&(document, place): &&(usize, usize)| {
            let more = if is_cold { contents.documents[document].chunks[place].address.plain_bytes } else { 0 };
            bytes += more;
            bytes - more < WAVE_BYTES
        };
        let wave = &self.chunks[self.searched..];
        let wave = &wave[..wave.iter().take(FIRST_WAVE + 7 * self.searched).take_while(fits).count()];
        let select = |(document, place): (usize, usize)| {
            let held = contents.load(document, place).inspect_err(|error| view.forget(contents, error))?;
            holding.select(scan, &held, search.as_ref(), (document, place))
        };
        let found = parallel::map(wave.len(), |at| interrupt.check().map(|()| select(wave[at])))?;
        (self.searched, self.found) = (self.searched + wave.len(), found.into_iter());
        Ok(())
    }
}

impl Iterator for Alone<'_> {
    type Item = Result<Fragment>;

    fn next(&mut self) -> Option<Result<Fragment>> {
        loop {
            if let Some(found) = self.found.find_map(Result::transpose) {
                return Some(found);
            } else if self.searched == self.chunks.len() {
                return None;
            } else if let Err(error) = self.search_more() {
                return Some(Err(error));
            }
        }
    }
}
