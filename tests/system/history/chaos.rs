//! The same history on three nodes, while nodes, adapters and etcd are killed, paused and restarted.

use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use tonic::Code;
use xweir_test_databases::{Kind, Server, own_address};

use super::run::{Fault, Run, tally};
use super::writer::{self, Writer};
use super::{assert_sound, assert_strict, ledgers, questions};
use crate::cluster::Cluster;
use crate::harness::{self, Home, signal};
use crate::property::setting;

#[derive(Clone, Copy)]
enum Victim {
    Node(usize),
    Adapter(usize),
    Etcd,
}

/// Three nodes and their etcd, on two adapters of one database.
struct Deployment<'a> {
    home: &'a Home,
    url: String,
    places: [String; 2],
    /// `None` while it is down.
    adapters: [Option<harness::Server<'a>>; 2],
    cluster: Cluster<'a>,
}

impl<'a> Deployment<'a> {
    fn new(home: &'a Home, url: String) -> Deployment<'a> {
        let places = [(); 2].map(|()| own_address().unwrap());
        let adapters = places.each_ref().map(|place| Some(start_adapter(home, &url, place)));
        let source = format!("bank=grpc://{}", places.join(","));
        let cluster = Cluster::new(home, 3, &["--lease", "3s", "--source", &source]);
        Deployment { home, url, places, adapters, cluster }
    }

    fn kill(&mut self, victim: Victim) {
        match victim {
            Victim::Node(node) => drop(self.cluster.take(node)),
            Victim::Adapter(adapter) => self.adapters[adapter] = None,
            Victim::Etcd => self.cluster.etcd.kill().unwrap(),
        }
    }

    fn restart(&mut self, victim: Victim) {
        match victim {
            Victim::Node(node) => self.cluster.start(node),
            Victim::Adapter(adapter) => {
                self.adapters[adapter] = Some(start_adapter(self.home, &self.url, &self.places[adapter]))
            }
            Victim::Etcd => self.cluster.etcd.start().unwrap(),
        }
    }

    fn signal(&self, name: &str, victim: Victim) {
        match victim {
            Victim::Node(node) => self.cluster.signal(name, node),
            Victim::Adapter(adapter) => signal(name, self.adapters[adapter].as_ref().unwrap().process.id()),
            Victim::Etcd => self.cluster.etcd.signal(name).unwrap(),
        }
    }

    /// Kills or pauses a victim for a while, and defines views on another node. Gives those that were acknowledged.
    fn strike(&mut self, number: usize, (kind, is_kill): (usize, bool), rng: &mut Rng) -> Vec<String> {
        let (node, adapter) = (rng.usize(..3), rng.usize(..2));
        let victim = [Victim::Node(node), Victim::Adapter(adapter), Victim::Etcd][kind];
        let (home, other) = (self.home, self.cluster.addresses[(node + 1) % 3].clone());
        let define = |stage: &str| {
            let (name, query) = (format!("{stage}{number}"), "doc('bank/branch')/branch/row[id = 1]");
            (home.run(&["view", "create", &name, query, "--server", &other]).code == 0).then_some(name)
        };
        // One definition races the fault, and one is made during it.
        let early = std::thread::scope(|scope| {
            let defining = scope.spawn(|| ["before", "during"].map(define));
            sleep(Duration::from_millis(rng.u64(..300)));
            if is_kill {
                self.kill(victim)
            } else {
                self.signal("STOP", victim)
            }
            sleep(Duration::from_millis(rng.u64(2000..5000)));
            if is_kill {
                self.restart(victim)
            } else {
                self.signal("CONT", victim)
            }
            defining.join().unwrap()
        });
        early.into_iter().chain([define("after")]).flatten().collect()
    }

    /// The views that etcd alone has for a node that starts from nothing.
    fn views_after_losing_all_nodes(&mut self) -> Vec<String> {
        (0..3).for_each(|node| drop(self.cluster.take(node)));
        self.cluster.etcd.kill().and_then(|()| self.cluster.etcd.start()).unwrap();
        self.cluster.grow();
        let listed = self.cluster[3].json(&["view", "list"]);
        listed.as_array().unwrap().iter().map(|view| view["name"].as_str().unwrap().into()).collect()
    }
}

fn start_adapter<'a>(home: &'a Home, url: &str, place: &str) -> harness::Server<'a> {
    home.start(&["adapter", url, "--listen", place])
}

#[test]
fn no_read_is_stale_or_torn_and_no_acknowledged_definition_is_lost() {
    let (home, mut ledgers, mut rng) = (Home::new(), ledgers(), Rng::with_seed(setting("XWEIR_SEED", 0) as u64));
    let database = Server::shared(Kind::Postgres).create(&writer::tables(Kind::Postgres, &ledgers)).unwrap();
    let mut deployment = Deployment::new(&home, database.url());
    let questions = questions::prepare(&deployment.cluster[0], "doc('bank/account')/account/row");
    // Each kind of victim is killed once, and paused once.
    let mut faults: Vec<_> = (0..3).flat_map(|kind| [(kind, true), (kind, false)]).collect();
    rng.shuffle(&mut faults);

    let (strikes, mut acknowledged) = (setting("XWEIR_KILLS", faults.len()), Vec::new());
    let run = Run::new(&deployment.cluster.addresses, &questions, None);
    let chaos = || {
        for (number, &fault) in faults.iter().cycle().take(strikes).enumerate() {
            acknowledged.extend(deployment.strike(number, fault, &mut rng));
        }
    };
    let reads = run.race_during(&mut ledgers, || Writer::connect(&database), chaos);
    let (failed, reads): (Vec<_>, Vec<_>) = reads.into_iter().partition(|read| read.fault() == Some(Fault::Failed));
    println!("{} reads failed and {:?} did not; {} definitions", failed.len(), tally(&reads), acknowledged.len());
    assert_sound(&reads);
    for read in &failed {
        let status = read.answer.as_ref().unwrap_err();
        assert!(status.code() == Code::Unavailable || xweir_net::transport::is_lost(status), "{}", read.describe());
    }
    assert!(reads.len() > failed.len() && acknowledged.len() >= strikes.min(faults.len()));
    assert_strict(&run, &questions, reads);

    let kept = deployment.views_after_losing_all_nodes();
    let lost: Vec<_> = acknowledged.iter().filter(|name| !kept.contains(name)).collect();
    assert!(lost.is_empty(), "{lost:?}");
}
