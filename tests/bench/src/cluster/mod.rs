//! What three nodes hold, what the loss of one costs, and a server under overload.

mod load;
mod overload;

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tempfile::TempDir;
use tonic::Code;
use xweir_test_databases::Etcd;

use crate::engines::Xweir;
use crate::measure::{Budget, figure, median, milliseconds};
use load::{Asked, signal};

const FILES: usize = 1000;
const ROWS: usize = 500;
const DISK: &str = "6MB";
const SERVED_VIEWS: usize = 30;
const CLIENTS: usize = 16;

fn file(number: usize) -> String {
    format!("doc('d/{number}.xml')/r/e")
}

/// Each file is one view's worth of text that does not compress.
fn generate() -> Result<TempDir> {
    let (folder, mut rng) = (TempDir::new()?, fastrand::Rng::with_seed(0));
    for number in 0..FILES {
        let rows: String = (0..ROWS).map(|_| format!("<e>{:032x}</e>", rng.u128(..))).collect();
        std::fs::write(folder.path().join(format!("{number}.xml")), format!("<r>{rows}</r>"))?;
    }
    Ok(folder)
}

/// The nodes are dropped before their etcd.
fn start(program: &Path, data: &Path, count: usize, options: &[&str]) -> Result<(Vec<Xweir>, Etcd)> {
    let etcd = Etcd::new()?;
    let options = [&["--auto-views", "off", "--etcd", &etcd.url], options].concat();
    let mut nodes = (0..count).map(|_| Xweir::start_with(program, data, &options)).collect::<Result<Vec<_>>>()?;
    settle(&mut nodes).map(|()| (nodes, etcd))
}

fn settle(nodes: &mut [Xweir]) -> Result<()> {
    let (began, count) = (Instant::now(), nodes.len());
    for node in nodes {
        while node
            .status()
            .map(|it| it.nodes.len() < count || it.placements.iter().any(|it| it.holders.len() != it.owners.len()))?
        {
            ensure!(began.elapsed() < Duration::from_secs(60), "the cluster does not settle");
            std::thread::sleep(Duration::from_millis(50));
        }
    }
    Ok(())
}

/// How many views are created before the first is refused for lack of room.
fn capacity(program: &Path, data: &Path, count: usize) -> Result<usize> {
    let (mut nodes, _etcd) = start(program, data, count, &["--replicas", "1", "--disk", DISK])?;
    for number in 0..FILES {
        if let Err(error) = nodes[number % count].create_view(&format!("v{number}"), &file(number)) {
            ensure!(
                error.downcast_ref::<tonic::Status>().is_some_and(|it| it.code() == Code::ResourceExhausted),
                error
            );
            let held: u32 = nodes[0].status()?.nodes.iter().map(|node| node.views).sum();
            ensure!(held as usize == number, "the nodes hold {held} of {number} views");
            return Ok(number);
        }
    }
    anyhow::bail!("all {FILES} views fit")
}

/// Prints a row, and says whether every query that began after the signal was answered rightly.
fn lose_a_node(program: &Path, data: &Path, name: &str, budget: Budget) -> Result<bool> {
    let (mut nodes, _etcd) = start(program, data, 3, &[])?;
    (0..SERVED_VIEWS).try_for_each(|number| nodes[0].create_view(&format!("v{number}"), &file(number)))?;
    settle(&mut nodes)?;
    let queries: Vec<_> = (0..SERVED_VIEWS).map(|number| format!("count({})", file(number))).collect();
    // Past the end of the lease, so that the views also move under the load.
    let (before, after) = (budget.duration(), budget.duration() + Duration::from_secs(12));
    let strike = async {
        tokio::time::sleep(before).await;
        signal(name, nodes[2].process_id()).map(|()| Instant::now())
    };
    let (asked, struck) =
        load::run(&[&nodes[0].address, &nodes[1].address], CLIENTS, &queries, before + after, strike)?;
    signal("KILL", nodes[2].process_id())?;
    let struck = struck?;
    let (earlier, later): (Vec<&Asked>, Vec<_>) = asked.iter().partition(|query| query.began < struck);
    let failed = later.iter().filter(|query| query.outcome != Ok(vec![ROWS.to_string()])).count();
    let longest = later.iter().map(|query| milliseconds(query.time)).fold(0.0, f64::max);
    let [usual, then] = [&earlier, &later].map(|part| median(part.iter().map(|query| milliseconds(query.time))));
    println!("| {name} | {} | {failed} | {} | {} |", later.len(), figure(then / usual), figure(longest));
    Ok(failed == 0)
}

pub fn run(program: &Path, budget: Budget) -> Result<bool> {
    let data = generate()?;
    let (one, three) = (capacity(program, data.path(), 1)?, capacity(program, data.path(), 3)?);
    println!(
        "With `--disk {DISK}`, one node holds {one} views and three hold {three}: {}x.\n",
        figure(three as f64 / one as f64)
    );

    println!(
        "| Signal | Queries begun afterwards | Failed | Median time, against before | Longest, ms |\n|---|--:|--:|--:|--:|"
    );
    let goes_on =
        lose_a_node(program, data.path(), "KILL", budget)? & lose_a_node(program, data.path(), "STOP", budget)?;
    Ok(overload::run(program, data.path(), budget)? && goes_on)
}
