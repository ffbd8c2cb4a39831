//! Work on all threads whose results are handed on in order.

use std::collections::VecDeque;
use std::sync::mpsc;

use xweir_query::{Error, ErrorKind, Result};

use super::entry::Entry;
use super::session::FileSession;

/// How many documents are worked on ahead of the one being sent, for each thread.
const LOOKAHEAD: usize = 8;
/// A file counts as one more document for each so many bytes, until it takes a thread's whole share.
const BYTES_PER_DOCUMENT: u64 = 2 << 20;
/// One file that is smaller than this is not worth handing to a worker.
const FEW_BYTES: u64 = 256 << 10;

impl FileSession<'_> {
    /// Runs `work` on the entries in parallel, and hands on the results in order.
    pub(super) fn in_order<'e, T: Send>(
        &self,
        entries: &[&'e Entry],
        work: impl Fn(&'e Entry) -> Result<T> + Sync,
        emit: &mut dyn FnMut(T) -> Result<()>,
    ) -> Result<()> {
        if let [only] = entries
            && only.size < FEW_BYTES
        {
            return emit(work(only)?);
        }
        let window = LOOKAHEAD * self.files.workers.current_num_threads();
        let weight = |entry: &Entry| LOOKAHEAD.min(1 + (entry.size / BYTES_PER_DOCUMENT) as usize);
        self.in_parallel(entries.iter().map(|&entry| (entry, weight(entry))), window, work, emit)
    }

    /// Each task comes with a weight. A further one is taken while those under way weigh less than `window`.
    ///
    /// It waits for the workers, so `work` must not call it. `emit` may.
    pub(super) fn in_parallel<Task: Send, T: Send>(
        &self,
        mut tasks: impl Iterator<Item = (Task, usize)>,
        window: usize,
        work: impl Fn(Task) -> Result<T> + Sync,
        emit: &mut dyn FnMut(T) -> Result<()>,
    ) -> Result<()> {
        let (work, mut running, mut load) = (&work, VecDeque::new(), 0);
        self.files.workers.in_place_scope_fifo(|scope| {
            loop {
                while load < window
                    && let Some((task, weight)) = tasks.next()
                {
                    let (sender, result) = mpsc::sync_channel(1);
                    scope.spawn_fifo(move |_| drop(sender.send(self.stop.check().and_then(|()| work(task)))));
                    running.push_back((result, weight));
                    load += weight;
                }
                let Some((result, weight)) = running.pop_front() else { return Ok(()) };
                emit(result.recv().map_err(|_| Error::new(ErrorKind::Internal, "a reader thread failed"))??)?;
                load -= weight;
            }
        })
    }
}
