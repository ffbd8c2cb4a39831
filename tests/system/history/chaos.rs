//! The same history on three nodes, while nodes, adapters and etcd are killed, paused and restarted.

use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use tonic::Code;
use xweir_test_databases::{Kind, Server, own_address};

use super::run::{Fault, Run, tally};
use super::writer::{self, Writer};
use super::{assert_sound, is_strict, ledgers, questions};
use crate::cluster::Cluster;
use crate::harness::{Home, signal};
use crate::property::setting;

#[derive(Clone, Copy)]
enum Victim {
    Node,
    Adapter,
    Etcd,
}

#[test]
fn no_read_is_stale_or_torn_and_no_acknowledged_definition_is_lost() {
    let (home, mut ledgers, mut rng) = (Home::new(), ledgers(), Rng::with_seed(setting("XWEIR_SEED", 0) as u64));
    let database = Server::shared(Kind::Postgres).create(&writer::tables(Kind::Postgres, &ledgers)).unwrap();
    let places = [(); 2].map(|()| own_address().unwrap());
    let start_adapter = |at: usize| Some(home.start(&["adapter", &database.url(), "--listen", &places[at]]));
    let mut adapters = [0, 1].map(start_adapter);
    let mut cluster =
        Cluster::new(&home, 3, &["--lease", "3s", "--source", &format!("bank=grpc://{}", places.join(","))]);
    let questions = questions::prepare(&cluster[0], "doc('bank/account')/account/row");
    let (addresses, mut acknowledged) = (cluster.addresses.clone(), Vec::new());
    let mut faults: Vec<_> =
        [Victim::Node, Victim::Adapter, Victim::Etcd].into_iter().flat_map(|it| [(it, true), (it, false)]).collect();
    rng.shuffle(&mut faults);

    let chaos = || {
        for (number, &(victim, is_kill)) in faults.iter().cycle().take(setting("XWEIR_KILLS", faults.len())).enumerate()
        {
            let (node, adapter) = (rng.usize(..3), rng.usize(..2));
            let mut define = |stage: &str| {
                let name = format!("{stage}{number}");
                let args = [
                    "view",
                    "create",
                    &name,
                    "doc('bank/branch')/branch/row[id = 1]",
                    "--server",
                    &addresses[(node + 1) % 3],
                ];
                acknowledged.extend((home.run(&args).code == 0).then(|| name.clone()));
            };
            let mut strike = |is_start: bool| match (victim, is_kill, if is_start { "STOP" } else { "CONT" }) {
                (Victim::Node, true, _) if is_start => drop(cluster.take(node)),
                (Victim::Node, true, _) => cluster.start(node),
                (Victim::Node, false, name) => cluster.signal(name, node),
                (Victim::Adapter, true, _) => adapters[adapter] = if is_start { None } else { start_adapter(adapter) },
                (Victim::Adapter, false, name) => signal(name, adapters[adapter].as_ref().unwrap().process.id()),
                (Victim::Etcd, true, _) => if is_start { cluster.etcd.kill() } else { cluster.etcd.start() }.unwrap(),
                (Victim::Etcd, false, name) => cluster.etcd.signal(name).unwrap(),
            };
            // One definition races the fault, and one is made during it.
            std::thread::scope(|scope| {
                scope.spawn(|| ["before", "during"].map(&mut define));
                sleep(Duration::from_millis(rng.u64(..300)));
                strike(true);
                sleep(Duration::from_millis(rng.u64(2000..5000)));
                strike(false);
            });
            define("after");
        }
    };
    let run = Run::new(&addresses, &questions, None);
    let reads = run.race_during(&mut ledgers, || Writer::connect(&database), chaos);
    let (failed, reads): (Vec<_>, Vec<_>) = reads.into_iter().partition(|read| read.fault() == Some(Fault::Failed));
    println!("{} reads failed and {:?} did not; {} definitions", failed.len(), tally(&reads), acknowledged.len());
    assert_sound(&reads);
    for read in &failed {
        let status = read.answer.as_ref().unwrap_err();
        assert!(status.code() == Code::Unavailable || xweir_proto::transport::is_lost(status), "{}", read.describe());
    }
    assert!(reads.len() > failed.len() && acknowledged.len() >= faults.len());
    is_strict(&run, &questions, reads);

    // etcd alone has them for a node that starts from nothing.
    (0..3).for_each(|node| drop(cluster.take(node)));
    cluster.etcd.kill().and_then(|()| cluster.etcd.start()).unwrap();
    cluster.grow();
    let listed = cluster[3].json(&["view", "list"]);
    let lost: Vec<_> = acknowledged
        .iter()
        .filter(|name| !listed.as_array().unwrap().iter().any(|view| view["name"] == **name))
        .collect();
    assert!(lost.is_empty(), "{lost:?}");
}
