//! Copying a view from one node to another.
//!
//! Versions are hashes of the source's data, so a copy is checked against the source as any contents are.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use xweir_proto::transport::MESSAGE_BYTES;
use xweir_proto::{code, v1};
use xweir_query::{Error, Result};

use super::{Contents, View};
use crate::store::{Address, Store};
use crate::{Cluster, Interrupt, Parts};

/// After a copy has failed, queries do without the view for this long.
const PAUSE: Duration = Duration::from_secs(1);

fn broken(cause: &str) -> Error {
    Error::new(code::CLUSTER, cause)
}

/// The next manifest or chunk, and the age that came with it.
fn whole(parts: &mut Parts<v1::ViewPart>) -> Result<(Vec<u8>, Option<Duration>)> {
    let mut bytes = Vec::new();
    loop {
        let part = parts.next().ok_or_else(|| broken("the copy was cut short"))??;
        bytes.extend_from_slice(&part.bytes);
        if !part.continues {
            return Ok((bytes, part.age.and_then(|age| age.try_into().ok())));
        }
    }
}

impl View {
    pub fn send(&self, send: &mut dyn FnMut(v1::ViewPart) -> Result<()>) -> Result<()> {
        let contents = self.contents();
        let manifest = contents.manifest.as_ref().ok_or_else(|| broken("the node does not hold the view"))?;
        let age = contents.age().and_then(|age| age.try_into().ok());
        for chunk in [manifest].into_iter().chain(contents.chunks().filter(|chunk| !Arc::ptr_eq(chunk, manifest))) {
            let mut rest = Bytes::from(chunk.read().inspect_err(|error| self.forget(&contents, error))?);
            while rest.len() > MESSAGE_BYTES {
                send(v1::ViewPart { bytes: rest.split_to(MESSAGE_BYTES), continues: true, age })?;
            }
            send(v1::ViewPart { bytes: rest, continues: false, age })?;
        }
        Ok(())
    }

    /// Takes the contents from another node, unless it has some. Many who ask at once cause one copy.
    pub fn copy(&self, cluster: &dyn Cluster, store: &Arc<Store>, interrupt: &Interrupt) -> Result<()> {
        let mut failed = interrupt.lock(|time| self.copying.try_lock_for(time))?;
        if self.is_filled() {
            return Ok(());
        } else if failed.is_some_and(|failed| failed.elapsed() < PAUSE) {
            return Err(broken("a copy has just failed"));
        }
        let outcome = self.receive(cluster, store, interrupt);
        *failed = (outcome.is_err() && interrupt.check().is_ok()).then(Instant::now);
        outcome
    }

    fn receive(&self, cluster: &dyn Cluster, store: &Arc<Store>, interrupt: &Interrupt) -> Result<()> {
        let (asked, mut parts) = (SystemTime::now(), cluster.copy_view(self.name(), self.definition.id, interrupt)?);
        let (manifest, age) = whole(&mut parts)?;
        let mut contents = Contents::of_manifest(&manifest, self.meaning(), &mut |theirs: Address| {
            let ours = store.write(&whole(&mut parts)?.0, theirs.plain_bytes as usize)?;
            ours.address.has_bytes_of(theirs).then_some(ours).ok_or_else(|| broken("a chunk differs"))
        })?;
        contents.refreshed = Some(age.and_then(|age| asked.checked_sub(age)).unwrap_or(UNIX_EPOCH));
        tracing::info!("copied the view `{}` from another node", self.name());
        if self.is_filled() { Ok(()) } else { self.publish(store, contents) }
    }
}
