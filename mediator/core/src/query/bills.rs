//! Bills work that a database was offered to its account, once the query has ended.
//!
//! A database may sum or join far faster than the engine does on a view. The engine's part lies in no one scan, so both ways
//! are billed with all the time that the query took from there on, apart from waiting for its client.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::planner::Account;

#[derive(Default)]
pub struct Bills {
    open: RefCell<Vec<Bill>>,
    /// Since the first bill was opened.
    client_time: Cell<Duration>,
}

struct Bill {
    account: Arc<Account>,
    /// The price of the check, if views do the work.
    views_overhead: Option<Duration>,
    opened: Instant,
}

impl Bills {
    pub fn open_for_views(&self, account: Arc<Account>, overhead: Duration) {
        self.open.borrow_mut().push(Bill { account, views_overhead: Some(overhead), opened: Instant::now() });
    }

    pub fn open_for_source(&self, account: Arc<Account>) {
        self.open.borrow_mut().push(Bill { account, views_overhead: None, opened: Instant::now() });
    }

    pub fn accounts(&self) -> Vec<Arc<Account>> {
        self.open.borrow().iter().map(|bill| bill.account.clone()).collect()
    }

    pub fn on_clients_time<T>(&self, work: impl FnOnce() -> T) -> T {
        if self.open.borrow().is_empty() {
            return work();
        }
        let started = Instant::now();
        let outcome = work();
        self.client_time.update(|time| time + started.elapsed());
        outcome
    }

    pub fn settle(&self) {
        for Bill { account, views_overhead, opened } in self.open.borrow().iter() {
            let time = opened.elapsed().saturating_sub(self.client_time.get());
            match views_overhead {
                Some(overhead) => account.note_answer(*overhead, time, Instant::now()),
                None => account.note_source(time),
            }
        }
    }
}
