//! Adding, describing and removing sources.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use xweir_net::url::{self, passwords};
use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result};

use super::Mediator;
use crate::catalog::Entries;
use crate::source::Source;
use crate::{Caller, Interrupt};

impl Mediator {
    /// With `replace`, a source of that name takes the new URL. Its views stay sound, since versions are hashes.
    /// That is how a server starts, so a source on the network that is away or refuses is kept too, lest it hold up the others.
    pub fn add_source(&self, name: &str, url: &str, replace: bool, interrupt: &Interrupt) -> Result<v1::SourceInfo> {
        let check = |entries: &Entries| {
            if replace && entries.sources.contains_key(name) { Ok(()) } else { entries.check_free(name) }
        };
        let catalog = self.catalog();
        check(&catalog.entries)?;
        if let Some(same) = catalog.entries.sources.get(name).filter(|source| source.url == url) {
            return Ok(same.info());
        }
        let source = self.reach(name, url, replace, interrupt)?;
        self.change_catalog(|entries| {
            check(entries).map(|()| drop(entries.sources.insert(name.into(), source.clone())))
        })?;
        Ok(source.info())
    }

    /// With `may_be_away`, a source on the network need not answer now.
    pub(super) fn reach(&self, name: &str, url: &str, may_be_away: bool, interrupt: &Interrupt) -> Result<Arc<Source>> {
        if self.cluster().is_some() && !passwords(url).is_empty() {
            let remedy = "etcd takes no password; write ?password_env=VARIABLE or ?password_file=PATH in the URL";
            return Err(Error::new(ErrorKind::BadDefinition, format!("source `{name}`: {remedy}")));
        }
        let source = Arc::new(Source::connect(name, url, &self.launcher, self.runtime())?);
        match source.describe(&v1::DescribeRequest { scope: None, detail: v1::Detail::Kind.into() }, interrupt) {
            Err(error) if may_be_away && error.kind() == ErrorKind::Source && url::may_be_away(url) => {
                tracing::warn!("{}; until then, queries on this source fail", error.message())
            }
            described => drop(described?),
        }
        Ok(source)
    }

    pub fn remove_source(&self, name: &str) -> Result<()> {
        self.change_catalog(|entries| {
            entries.source(name)?;
            entries.sources.remove(name);
            entries.release(name)
        })
    }

    /// A reader learns only the names.
    pub fn sources(&self, caller: &Caller) -> Vec<v1::SourceInfo> {
        let info = |source: &Arc<Source>| match caller.is_administrator() {
            true => source.info(),
            false => v1::SourceInfo { name: source.name.clone(), ..Default::default() },
        };
        self.catalog().entries.sources.values().filter(|source| caller.may_read(&source.name)).map(info).collect()
    }

    /// For each source, how many calls have failed and how many bad files have been found.
    pub fn source_errors(&self) -> Vec<(String, u64)> {
        self.catalog()
            .entries
            .sources
            .values()
            .map(|source| (source.name.clone(), source.errors.load(Relaxed)))
            .collect()
    }

    pub fn describe_source(
        &self,
        name: &str,
        request: &v1::DescribeRequest,
        caller: &Caller,
        interrupt: &Interrupt,
    ) -> Result<v1::SourceDescription> {
        caller.check_read(name)?;
        self.catalog().entries.source(name)?.describe(request, interrupt).map_err(|it| caller.without_source_cause(it))
    }

    /// The names of the sources that have tables.
    pub fn databases(&self, caller: &Caller) -> Vec<String> {
        let catalog = self.catalog();
        catalog
            .entries
            .sources
            .values()
            .filter(|source| source.is_database() && caller.may_read(&source.name))
            .map(|source| source.name.clone())
            .collect()
    }
}
