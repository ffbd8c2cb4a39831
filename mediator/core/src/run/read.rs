//! Getting a scope's data: from an adapter, or by working out a virtual view that no one database has.

use std::sync::Arc;

use xweir_proto::v1::session_request::Request;
use xweir_proto::v1::{self, Cache};
use xweir_query::pattern::Pattern;
use xweir_query::plan::{Foreseen, Op, Scan, Scope};
use xweir_query::value::{ItemRef, NodeRef};
use xweir_query::{Plan, Result};
use xweir_xml::Fragment;
use xxhash_rust::xxh3::Xxh3;

use super::Run;
use super::route::Route;
use crate::Output;
use crate::catalog::Located;
use crate::source::{Incoming, Listing, Received, Source};
use crate::view::View;

impl Run<'_> {
    pub(super) fn read(&self, scope: &Scope, request: v1::ReadRequest) -> Result<Incoming> {
        match self.catalog.entries.locate(scope)? {
            Located::Source(source, wire) => {
                let reading =
                    self.session(source).ask(Request::Read(v1::ReadRequest { scope: Some(wire), ..request }))?;
                Ok(Incoming::Sent(reading.of(scope)))
            }
            Located::Virtual(view) | Located::View(view) => {
                self.work_out(view, scope, &request).map(Some).map(Incoming::Made)
            }
        }
    }

    /// Answers a read as an adapter would.
    fn work_out(&self, view: &Arc<View>, scope: &Scope, request: &v1::ReadRequest) -> Result<Received> {
        let document = self.listing(scope)?.documents.first().cloned().unwrap_or_default();
        let exception = request
            .exceptions
            .iter()
            .find(|exception| exception.documents.iter().any(|held| held.version == document.version));
        let residual = exception.map_or(&request.residual, |exception| &exception.residual);
        let mut received = Received { document, ..Received::default() };
        if let Some(pattern) = residual.as_ref().and_then(|residual| residual.pattern.as_ref()) {
            let segment = self.document_of(view)?;
            let found = Fragment { selected: Pattern::try_from(pattern)?.select(&segment)?, segment };
            received.fragment = (!found.selected.is_empty()).then(|| found.project(request.rise, &[])).transpose()?;
            received.bytes =
                received.fragment.iter().filter(|_| request.with_versions).flat_map(Fragment::encode).collect();
        }
        Ok(received)
    }

    /// The one document of a virtual view, with a version that follows all that its definition reads.
    pub(super) fn listing_of_virtual(&self, view: &View) -> Result<Listing> {
        let mut hasher = Xxh3::new();
        self.add_inputs(view, &mut hasher)?;
        let document = v1::DocumentVersion {
            name: String::new(),
            version: hasher.digest128().to_le_bytes().to_vec().into(),
            ranges: Vec::new(),
        };
        Ok(Listing { digest: xweir_proto::digest([("", &*document.version)]), documents: vec![document] })
    }

    fn add_inputs(&self, view: &View, hasher: &mut Xxh3) -> Result<()> {
        hasher.update(&view.meaning().to_le_bytes());
        for scan in view.plan.iter().flat_map(Plan::scans) {
            match self.catalog.entries.locate(&scan.scope)? {
                Located::View(inner) => self.add_inputs(inner, hasher)?,
                _ => hasher.update(&self.listing(&scan.scope)?.digest),
            }
        }
        Ok(())
    }

    /// The whole of `scan` from its source, if no view can have a part in it.
    fn plain_request(&self, scan: &Scan) -> Option<(&Arc<Source>, v1::ReadRequest)> {
        let Ok(Located::Source(source, scope)) = self.catalog.entries.locate(&scan.scope) else { return None };
        let request = v1::ReadRequest { scope: Some(scope), ..Route::default().request(scan) };
        (self.cache != Cache::Only && self.choose_views(scan).0.is_empty()).then_some((source, request))
    }

    /// Sends each source the first request that the plan will have for it, so that the sources work at the same time.
    pub fn ask_ahead(&self, plan: &Plan) {
        let mut firsts: Vec<(&Arc<Source>, Foreseen)> = Vec::new();
        for (scope, foreseen) in plan.foreseen() {
            if let Ok(Located::Source(source, _)) = self.catalog.entries.locate(scope)
                && !firsts.iter().any(|first| Arc::ptr_eq(first.0, source))
            {
                firsts.push((source, foreseen));
            }
        }
        for (source, foreseen) in firsts.iter().filter(|_| firsts.len() > 1) {
            let request = match foreseen {
                Foreseen::Select(select) => self.select_request(select).map(|found| found.1),
                Foreseen::Narrowed(scan, suppliers) if self.keys_pay(scan, suppliers, 0) => None,
                Foreseen::Scan(scan) | Foreseen::Narrowed(scan, _) => {
                    self.plain_request(scan).map(|found| Request::Read(found.1))
                }
                Foreseen::Perhaps => None,
            };
            request.into_iter().for_each(|request| self.session(source).ask_ahead(request));
        }
    }

    /// Answers a query for a whole table or virtual view without ever holding it. `false` for any other query.
    pub fn print_whole(&self, plan: &Plan, output: &mut dyn Output) -> Result<bool> {
        let Op::Scan(scan) = &plan.body.op else { return Ok(false) };
        let wanted = Some(scan).filter(|scan| scan.pattern.steps.len() <= 2 && scan.scope.may_be_relational());
        let Some((_, request)) = wanted.and_then(|scan| self.plain_request(scan)).filter(|found| found.0.is_database())
        else {
            return Ok(false);
        };
        let placed = |error: xweir_query::Error| error.at(plan.body.span);
        let (mut incoming, mut has_text) =
            (self.read(&scan.scope, v1::ReadRequest { takes_text: true, ..request }).map_err(placed)?, false);
        while let Some(Received { fragment, text, .. }) = incoming.receive().map_err(placed)? {
            has_text |= text.is_some();
            text.map_or(Ok(()), |text| output.part(&text))?;
            for Fragment { segment, selected } in fragment.iter() {
                selected.iter().try_for_each(|&id| output.item(ItemRef::Node(NodeRef { segment, id })))?;
            }
        }
        if let Incoming::Sent(reading) = &incoming {
            self.note_read(scan, reading);
        }
        if has_text { output.end_item() } else { Ok(()) }.map(|()| true)
    }
}
