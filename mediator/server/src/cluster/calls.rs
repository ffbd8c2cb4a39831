//! Calls to other nodes. One that does not answer is passed over until it answers a ping.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use tonic::metadata::BinaryMetadataValue;
use tonic::transport::Channel;
use tonic::{Request, Response, Status, Streaming};
use xweir_core::{Caller, Interrupt, Parts};
use xweir_net::{header, transport};
use xweir_query::{ErrorKind, Result};

use super::{Cluster, Peer};
use crate::call;

/// A stream and its first message. Until that has come, another node can still be asked.
pub async fn opened<T>(reply: Result<Response<Streaming<T>>, Status>) -> Result<(T, Streaming<T>), Status> {
    let mut rest = reply?.into_inner();
    Ok((rest.message().await?.ok_or_else(transport::cut_short)?, rest))
}

impl Peer {
    /// `None` if it is not there, or does not know this node.
    async fn answer<T>(&self, call: impl Future<Output = Result<T, Status>>) -> Option<Result<T, Status>> {
        match self.link.unless_hung(call).await {
            Err(status)
                if matches!(header::code(&status).map(ErrorKind::of_code), None | Some(ErrorKind::Unauthenticated)) =>
            {
                if !self.is_suspect.swap(true, Relaxed) {
                    tracing::warn!("the node {} does not answer ({})", self.name, transport::cause(&status));
                }
                None
            }
            // Only the code is ours to pass on. The rest of its metadata is of that connection.
            Err(status) => {
                let mut own = Status::new(status.code(), status.message());
                own.metadata_mut().insert(header::CODE, status.metadata().get(header::CODE)?.clone());
                Some(Err(own))
            }
            Ok(answer) => Some(Ok(answer)),
        }
    }
}

impl Cluster {
    pub fn request<T>(&self, message: T, caller: &Caller, query_id: u64) -> Request<T> {
        let mut request = Request::new(message);
        self.bearer.add_to(request.metadata_mut());
        header::set_query_id(request.metadata_mut(), query_id);
        if let Some(name) = caller.name().filter(|_| !caller.is_administrator()) {
            request.metadata_mut().insert_bin(header::READER, BinaryMetadataValue::from_bytes(name.as_bytes()));
        }
        request
    }

    /// `None` if none of the nodes answers and has room. The work is then for this node, which has let it in.
    pub async fn first_answer<T, F: Future<Output = Result<T, Status>>>(
        &self,
        nodes: Vec<Arc<Peer>>,
        ask: impl Fn(Channel) -> F,
    ) -> Option<Result<T, Status>> {
        for node in nodes {
            match node.answer(ask(node.link.channel.clone())).await {
                Some(Err(status)) if header::code(&status) == Some(ErrorKind::OverLimit.code()) => {}
                None => {}
                answer => return answer,
            }
        }
        None
    }

    /// Of those that answer.
    pub async fn all_answers<T, F: Future<Output = Result<T, Status>>>(
        &self,
        nodes: Vec<Arc<Peer>>,
        ask: impl Fn(Channel) -> F,
    ) -> Vec<Result<T, Status>> {
        let mut calls = Vec::new();
        for node in &nodes {
            calls.push(node.answer(ask(node.link.channel.clone())));
        }
        join_all(calls).await.into_iter().flatten().collect()
    }

    /// Waits for a stream to open, for a thread that may block.
    pub(super) fn parts<T: Send + 'static>(
        &self,
        opening: impl Future<Output = Option<Result<(T, Streaming<T>), Status>>>,
        interrupt: &Interrupt,
    ) -> Result<Option<Parts<T>>> {
        let opened = interrupt.wait(&self.runtime, opening)?.transpose().map_err(|status| call::error_of(&status))?;
        let Some((first, mut rest)) = opened else { return Ok(None) };
        let (runtime, interrupt) = (self.runtime.clone(), interrupt.clone());
        let mut next = move || interrupt.wait(&runtime, rest.message())?.map_err(|status| call::error_of(&status));
        Ok(Some(Box::new(std::iter::once(Ok(first)).chain(std::iter::from_fn(move || next().transpose())))))
    }

    pub(super) async fn probe_suspects(&self) {
        let probe = |peer: Arc<Peer>| async move {
            if peer.link.ping().await.is_ok() {
                peer.is_suspect.store(false, Relaxed);
                tracing::info!("the node {} answers again", peer.name);
            }
        };
        let mut suspects = self.roster().0.clone();
        suspects.retain(|peer| !peer.answers());
        join_all(suspects.into_iter().map(probe)).await;
    }
}
