//! Copying a view from one node to another.
//!
//! Versions are hashes of the source's data, so a copy is checked against the source as any contents are.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use xweir_query::{Error, ErrorKind, Result};
use xweir_store::{Address, Store};

use crate::catalog::View;
use crate::cluster::{Cluster, CopyReceiver, CopySender};
use crate::interrupt::Interrupt;
use crate::services::Services;
use crate::stored::Contents;

/// After a copy has failed, queries do without the view for this long.
const PAUSE: Duration = Duration::from_secs(1);

fn broken(cause: &str) -> Error {
    Error::new(ErrorKind::Cluster, cause)
}

/// Sends the manifest, and then each chunk that it names.
pub fn send_copy(view: &View, store: &Store, mut sender: CopySender) -> Result<()> {
    let contents = view.stored.contents();
    if !contents.is_filled() {
        return Err(broken("the node does not hold the view"));
    }
    let age = contents.age();
    sender.send(contents.manifest(view.stored.meaning), age)?;
    for chunk in contents.chunks() {
        sender.send(chunk.read().inspect_err(|error| view.stored.forget(&contents, error, store))?, age)?;
    }
    Ok(())
}

/// Copies a view for a query. A node that does not own it keeps it only while queries use it.
pub fn borrow(services: &Services, view: &Arc<View>, interrupt: &Interrupt) -> Result<()> {
    if !view.is_filled() {
        let is_own = services.cluster().is_none_or(|cluster| cluster.owns(view.name()));
        *view.borrowed.lock() = (!is_own).then(Instant::now);
    }
    copy(services, view, interrupt)
}

/// Takes the contents from another node, unless the view has some. Many who ask at once cause one copy.
pub fn copy(services: &Services, view: &Arc<View>, interrupt: &Interrupt) -> Result<()> {
    let Some(cluster) = services.cluster() else { return Ok(()) };
    let _alone = view.stored.lock_for_writing(interrupt)?;
    let mut last_failure = view.last_failed_copy.lock();
    if view.is_filled() {
        return Ok(());
    } else if last_failure.is_some_and(|time| time.elapsed() < PAUSE) {
        return Err(broken("a copy has just failed"));
    }
    services.store.heal()?;
    let received = receive(view, cluster, &services.store, interrupt);
    *last_failure = (received.is_err() && interrupt.check().is_ok()).then(Instant::now);
    view.stored.publish(received?);
    tracing::info!("copied the view `{}` from another node", view.name());
    view.stored.save(&services.store).map(drop)
}

fn receive(view: &View, cluster: &dyn Cluster, store: &Arc<Store>, interrupt: &Interrupt) -> Result<Contents> {
    let asked = SystemTime::now();
    let mut receiver = CopyReceiver(cluster.copy_view(view.name(), view.definition.id, interrupt)?);
    let (manifest, age) = receiver.receive()?;
    let scope = view.stored_scan().map(|scan| &scan.scope);
    let mut contents = Contents::of_manifest(&manifest, view.stored.meaning, scope, &mut |theirs: Address| {
        let ours = store.write(&receiver.receive()?.0, theirs.plain_bytes as usize)?;
        ours.address.has_bytes_of(theirs).then_some(ours).ok_or_else(|| broken("a chunk differs"))
    })?;
    contents.refreshed = Some(age.and_then(|age| asked.checked_sub(age)).unwrap_or(UNIX_EPOCH));
    Ok(contents)
}
