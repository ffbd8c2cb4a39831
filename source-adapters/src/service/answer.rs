//! A session's thread: it answers each request in turn, in messages of bounded size.

use std::panic::{AssertUnwindSafe, catch_unwind};

use tokio::sync::mpsc;
use xweir_net::transport::MESSAGE_BYTES;
use xweir_proto::v1;
use xweir_proto::v1::session_request::Request as Asked;
use xweir_query::{Error, ErrorKind, Result};

use super::{Adapter, Responses, in_format};
use crate::read::Read;
use crate::source::{Deferral, Findings, Purpose, Reply, Session, Stop};

/// With `only_checks`, all the requests are for listings.
pub fn serve(
    adapter: &Adapter,
    only_checks: bool,
    mut waiting: mpsc::UnboundedReceiver<v1::SessionRequest>,
    responses: &Responses,
    stop: &Stop,
) {
    let mut session: Option<Box<dyn Session>> = None;
    while let Some(request) = waiting.blocking_recv() {
        stop.begin_request();
        let purpose = match (only_checks, request.hold_versions) {
            (true, _) => Purpose::Check,
            (false, false) => Purpose::OneRead,
            (false, true) => Purpose::SeveralReads,
        };
        let mut answer = Answer {
            adapter,
            responses,
            stop,
            pending: v1::SessionResponse::default(),
            bytes: 0,
            only_explains: request.only_explain,
            with_versions: false,
            fragment_format: request.fragment_format,
        };
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            let session = match &mut session {
                Some(session) => session,
                None => session.insert(adapter.source.session(
                    stop.clone(),
                    purpose,
                    adapter.moments.time_of(request.moment),
                )?),
            };
            answer.fill(&mut **session, request.request)
        }));
        let failure = outcome
            .unwrap_or_else(|_| Err(Error::new(ErrorKind::Internal, "the adapter failed; its log has the place")))
            .err();
        if stop.is_set() {
            tracing::debug!("stopped a request that nobody waits for");
        }
        answer.pending.failure = failure.map(|error| v1::Failure {
            code: error.code().into(),
            message: error.message().into(),
            is_of_bad_file: error.is_bad_file(),
        });
        answer.pending.bad_files = adapter.source.bad_files();
        answer.pending.last = true;
        if answer.flush().is_err() {
            return;
        }
    }
}

struct Answer<'a> {
    adapter: &'a Adapter,
    responses: &'a Responses,
    stop: &'a Stop,
    pending: v1::SessionResponse,
    bytes: usize,
    only_explains: bool,
    with_versions: bool,
    fragment_format: u32,
}

impl Answer<'_> {
    fn fill(&mut self, session: &mut dyn Session, request: Option<Asked>) -> Result<()> {
        match request {
            Some(Asked::List(list)) => {
                self.pending.listing = Some(self.listing(session, &list)?);
                Ok(())
            }
            Some(Asked::Read(read)) => {
                let read = Read::try_from(read)?;
                self.with_versions = read.with_versions;
                session.read(&read, self)
            }
            Some(Asked::Fetch(fetch)) => {
                self.send_piece(v1::Piece { fragment: session.fetch(&fetch)?.into(), items: 1, ..Default::default() })
            }
            Some(Asked::Select(select)) => session.select(&select, self),
            _ => Err(Error::new(ErrorKind::Contract, "this adapter does not know that request")),
        }
    }

    fn listing(&mut self, session: &mut dyn Session, asked: &v1::ListRequest) -> Result<v1::Listing> {
        let scope = asked.scope.clone().unwrap_or_default();
        if let Some(patience) = asked.patience.and_then(|patience| patience.try_into().ok())
            && let Some(Deferral { expected, activity }) = session.deferral(&scope, patience)?
        {
            let deferral = v1::Deferral { expected: expected.try_into().ok(), activity };
            return Ok(v1::Listing { deferral: Some(deferral), ..Default::default() });
        }
        let Findings { listing, warnings } = session.list(&scope)?;
        self.pending.warnings = warnings;
        Ok(self.adapter.answer_with(&listing, asked))
    }

    fn send_piece(&mut self, mut piece: v1::Piece) -> Result<()> {
        self.stop.check()?;
        if !self.with_versions && piece.fragment.is_empty() && piece.text.is_none() {
            return Ok(());
        }
        while piece.fragment.len() > MESSAGE_BYTES {
            let fragment = piece.fragment.split_to(MESSAGE_BYTES);
            let remaining_bytes = piece.fragment.len() as u64;
            self.pending.pieces.push(v1::Piece {
                document: piece.document.clone(),
                fragment,
                remaining_bytes,
                ..Default::default()
            });
            self.flush()?;
        }
        self.bytes += piece.fragment.len()
            + piece.text().len()
            + piece.coverage.as_ref().map_or(0, |coverage| coverage.paths.len() + coverage.lacking.len())
            + piece.document.as_ref().map_or(0, |document| document.name.len() + 8 * document.ranges.len() + 32);
        self.pending.pieces.push(piece);
        if self.bytes >= MESSAGE_BYTES / 4 { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        self.bytes = 0;
        let sent = self.responses.blocking_send(Ok(std::mem::take(&mut self.pending)));
        sent.map_err(|_| Error::new(ErrorKind::Cancelled, "the mediator has gone"))
    }
}

impl Reply for Answer<'_> {
    fn only_explains(&self) -> bool {
        self.only_explains
    }

    fn statement(&mut self, statement: String) {
        tracing::debug!("{}", statement.escape_debug());
        self.pending.statements.push(statement);
    }

    fn warning(&mut self, warning: String) {
        self.pending.warnings.push(warning);
    }

    fn piece(&mut self, mut piece: v1::Piece) -> Result<()> {
        in_format(self.fragment_format, &mut piece.fragment)?;
        self.send_piece(piece)
    }

    fn tuples(&mut self, mut tuples: v1::Tuples) -> Result<()> {
        self.stop.check()?;
        tuples.columns.iter_mut().try_for_each(|column| in_format(self.fragment_format, &mut column.fragment))?;
        self.pending.tuples = Some(tuples);
        self.flush()
    }
}
