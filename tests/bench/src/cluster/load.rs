//! Clients that ask in a loop, and note how each query went.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::join_all;
use tonic::{Code, Status};
use xweir_net::transport;
use xweir_proto::v1::Cache;
use xweir_proto::v1::mediator_client::MediatorClient;

use crate::engines::xweir::{receive, request};

/// A client that is refused waits this long before it asks again.
const BACK_OFF: Duration = Duration::from_millis(50);

pub struct Asked {
    pub began: Instant,
    pub time: Duration,
    pub outcome: Result<Vec<String>, Code>,
}

pub fn signal(name: &str, process: u32) -> Result<()> {
    ensure!(
        Command::new("sh").args(["-c", &format!("kill -{name} {process}")]).status()?.success(),
        "cannot signal {process}"
    );
    Ok(())
}

/// Each client has a connection of its own. `meanwhile` runs beside them.
pub fn run<T>(
    servers: &[&str],
    clients: usize,
    queries: &[String],
    duration: Duration,
    meanwhile: impl Future<Output = T>,
) -> Result<(Vec<Asked>, T)> {
    let (runtime, start) = (tokio::runtime::Builder::new_current_thread().enable_all().build()?, Instant::now());
    let keep_asking = async |number: usize| {
        let mut client = MediatorClient::new(transport::endpoint(servers[number % servers.len()])?.connect().await?);
        let mut asked = Vec::new();
        for query in queries.iter().cycle().skip(number).take_while(|_| start.elapsed() < duration) {
            let (began, answer) = (Instant::now(), receive(&mut client, request(query, Cache::Prefer)).await);
            let outcome =
                answer.map(|it| it.items).map_err(|error| error.downcast_ref().map_or(Code::Unknown, Status::code));
            let is_refused = outcome.is_err();
            asked.push(Asked { began, time: began.elapsed(), outcome });
            if is_refused {
                tokio::time::sleep(BACK_OFF).await;
            }
        }
        anyhow::Ok(asked)
    };
    let (asked, outcome) =
        runtime.block_on(async { tokio::join!(join_all((0..clients).map(&keep_asking)), meanwhile) });
    Ok((asked.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten().collect(), outcome))
}
