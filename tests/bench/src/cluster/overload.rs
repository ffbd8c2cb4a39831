//! Ten times the clients that a server admits, each with a query that takes much memory.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use tonic::Code;

use super::load::{self, Asked, signal};
use crate::engines::Xweir;
use crate::engines::xweir::memory_of;
use crate::measure::{Budget, figure, median, milliseconds};

const RUNNING: usize = 8;
const WAITING: usize = 8;
const QUERY_MB: usize = 48;
/// What the limits let the queries hold, and what the server may take beside that.
const CAP_MB: usize = RUNNING * QUERY_MB + 150;
const HUNGRY: &str = "count(distinct-values((1 to 150000) ! concat('a fairly long piece of text, number ', .)))";

pub fn run(program: &Path, data: &Path, budget: Budget) -> Result<bool> {
    let flags = format!("--max-queries {RUNNING} --max-queue {WAITING} --query-memory {QUERY_MB}MB --slow-query 1h");
    let server = Xweir::start_with(program, data, &flags.split(' ').collect::<Vec<_>>())?;
    let (process, right) = (server.process_id(), Ok(vec!["150000".to_string()]));
    let ask = |clients: usize, duration: Duration| {
        // It does what the kernel would under a cgroup's limit, and needs no rights to make one.
        let cap = async {
            let began = Instant::now();
            while began.elapsed() < duration {
                if memory_of(process, "VmHWM")? > CAP_MB as u64 * 1_000_000 {
                    return signal("KILL", process);
                }
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            Ok(())
        };
        load::run(&[&server.address], clients, &[HUNGRY.into()], duration, cap)
            .and_then(|(asked, capped)| capped.map(|()| asked))
    };
    let (calm, clients) = (budget.duration(), 10 * (RUNNING + WAITING));
    let (before, during, after) = (ask(1, calm)?, ask(clients, calm * 3)?, ask(1, calm)?);
    let (refused, admitted): (Vec<_>, Vec<_>) =
        during.into_iter().partition(|it| it.outcome == Err(Code::ResourceExhausted));
    let time = |part: &[Asked]| median(part.iter().map(|query| milliseconds(query.time)));
    let wrong = before.iter().chain(&admitted).chain(&after).filter(|query| query.outcome != right).count();
    println!("\n{clients} clients on a server that admits {}, under a cap of {CAP_MB} MB:\n", RUNNING + WAITING);
    println!("- {} queries were admitted and {} refused; {wrong} went wrong.", admitted.len(), refused.len());
    println!(
        "- A refusal took {} ms, {:.3} of the query on the idle server.",
        figure(time(&refused)),
        time(&refused) / time(&before)
    );
    println!("- The peak memory was {:.0} MB.", server.memory("VmHWM")? as f64 / 1e6);
    println!("- Afterwards the query took {} of its earlier time.", figure(time(&after) / time(&before)));
    Ok(wrong == 0)
}
