//! This node's record in etcd, and the lease that takes it away when the node dies.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use xweir_query::{Error, ErrorKind, Result};

use super::Cluster;
use super::roster::Member;
use super::sync::{BETWEEN_READS, READ_TIME};

#[derive(Default)]
pub struct Membership {
    /// With the time of its last renewal.
    lease: Option<(i64, Instant)>,
    published: Option<Member>,
}

/// A view's size changes with every refresh, and only its rough size matters to the others.
fn is_alike(before: &Member, now: &Member) -> bool {
    let is_near = |(before, now): (&u64, &u64)| before.abs_diff(*now) <= before / 8;
    before.held.keys().eq(now.held.keys()) && before.held.values().zip(now.held.values()).all(is_near)
}

impl Cluster {
    pub(super) fn record(&self) -> Member {
        let views = self.mediator().map(|mediator| mediator.placed_views()).unwrap_or_default();
        let own = views.iter().filter(|view| view.borrowed_unused_for.is_none());
        Member { held: own.filter_map(|view| Some((view.id, view.bytes?))).collect(), ..self.own.clone() }
    }

    /// Renews the lease if that is due, and stores the record if it has changed or is gone.
    pub(super) async fn publish(&self, patience: Duration) -> Result<()> {
        let mut state = self.membership.lock().await;
        self.leaving.check()?;
        let now = Instant::now();
        let lease = match state.lease {
            Some((id, renewed)) if renewed.elapsed() < self.lease / 4 => (id, renewed),
            Some((id, _)) if self.etcd.renew_lease(id, patience).await? => (id, now),
            _ => {
                state.published = None;
                (self.etcd.grant_lease(self.lease, patience).await?, now)
            }
        };
        state.lease = Some(lease);
        let record = self.record();
        if self.is_record_lost.swap(false, Relaxed)
            || !state.published.as_ref().is_some_and(|published| is_alike(published, &record))
        {
            // If the call fails, it is not known what etcd has.
            state.published = None;
            let value =
                serde_json::to_vec(&record).map_err(|error| Error::new(ErrorKind::Internal, error.to_string()))?;
            self.etcd.put(&self.member_key(&self.name), value, lease.0, patience).await?;
            state.published = Some(record);
        }
        Ok(())
    }

    pub(super) async fn keep_membership(self: Arc<Cluster>) {
        while self.leaving.check().is_ok() {
            // The reads report on etcd.
            tokio::join!(self.publish(READ_TIME), self.probe_suspects(), tokio::time::sleep(BETWEEN_READS)).0.ok();
        }
    }

    pub async fn leave(&self) {
        self.leaving.raise(super::stopping());
        if let Some((id, _)) = self.membership.lock().await.lease.take() {
            // If this fails, the lease ends by itself.
            self.etcd.revoke_lease(id, READ_TIME).await.ok();
        }
    }
}
