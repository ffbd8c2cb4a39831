//! Opening a mediator and adding its sources, for `xweir serve` and for a private server.

use std::sync::Arc;

use tokio::runtime::Handle;
use xweir_adapters::Location;
use xweir_core::{Config, Interrupt, Mediator};

use crate::args::require_names;
use crate::{Failure, Outcome};

/// What one query may hold, unless `--query-memory` says otherwise.
pub const QUERY_BYTES: u64 = 2 << 30;

pub fn located(sources: &[(String, String)]) -> Outcome<Vec<(String, String)>> {
    require_names(sources, "--source NAME=URL")?;
    if let Some((_, (twice, _))) =
        sources.iter().enumerate().find(|(at, source)| sources[..*at].iter().any(|earlier| earlier.0 == source.0))
    {
        return Err(Failure::WrongCall(format!("--source names `{twice}` twice; give each source a name of its own")));
    }
    let locate = |(name, url): &(String, String)| {
        let url = Location::parse(url).and_then(|location| location.url());
        Ok((name.clone(), url.map_err(|error| error.within(format_args!("source `{name}`")))?))
    };
    sources.iter().map(locate).collect()
}

pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Outcome<T> + Send + 'static) -> Outcome<T> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Failure::Request("the server is stopping".into()))?
}

pub async fn open(config: Config) -> Outcome<Arc<Mediator>> {
    let runtime = Handle::current();
    blocking(move || Ok(Mediator::open(config, runtime)?)).await
}

pub async fn add_sources(mediator: &Arc<Mediator>, sources: Vec<(String, String)>) -> Outcome {
    let (mediator, interrupt) = (mediator.clone(), Interrupt::default());
    blocking(move || {
        Ok(sources.iter().try_for_each(|(name, url)| mediator.add_source(name, url, true, &interrupt).map(drop))?)
    })
    .await
}
