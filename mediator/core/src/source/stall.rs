//! Keeps a client that has stopped reading from holding on to a database.
//!
//! Its query would keep a connection and a snapshot, and with those the locks that `ALTER TABLE` waits for. So the rest of
//! the answer under way is soon read ahead, into the session's backlog. A query that will not come back to the database
//! then lets go of it, and loses nothing. Any other lets go after a longer time, and fails if it does come back.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::Session;

const BETWEEN_LOOKS: Duration = Duration::from_millis(250);
const SPOOL_AFTER: Duration = Duration::from_secs(1);

/// Runs for as long as the session lives. `longest` is how long a stalled query may keep its snapshot.
pub async fn watch(session: Weak<Session>, longest: Duration) {
    loop {
        tokio::time::sleep(BETWEEN_LOOKS).await;
        let Some(session) = session.upgrade() else { return };
        if session.interrupt.stalled_for() >= SPOOL_AFTER.min(longest) && session.is_open() {
            tokio::task::spawn_blocking(move || let_go(&session, longest)).await.ok();
        }
    }
}

fn let_go(session: &Arc<Session>, longest: Duration) {
    session.read_ahead();
    if session.interrupt.stalled_for() >= longest {
        session.give_up(&format!(
            "the client read nothing for {longest:.1?}, so the query had to give up its snapshot; read sooner, or raise --max-stall"
        ));
    }
}
