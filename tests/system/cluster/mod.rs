//! Several nodes on a real etcd.

mod faults;
mod placement;
mod shared_catalog;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Index;
use std::process::Command;

use serde_json::Value;
use xweir_test_databases::{Etcd, own_address};

use crate::harness::{Home, PG_LISTEN, Server, program, signal, wait_until};

pub struct Cluster<'a> {
    /// `None` while it is down.
    nodes: Vec<Option<Server<'a>>>,
    pub addresses: Vec<String>,
    pub etcd: Etcd,
    home: &'a Home,
    flags: Vec<String>,
}

/// By view, the nodes that hold it.
pub type Holders = BTreeMap<String, BTreeSet<String>>;

impl<'a> Cluster<'a> {
    pub fn new(home: &'a Home, size: usize, flags: &[&str]) -> Cluster<'a> {
        let (etcd, flags) = (Etcd::new().unwrap(), flags.iter().map(|flag| flag.to_string()).collect());
        let mut cluster = Cluster { nodes: Vec::new(), addresses: Vec::new(), etcd, home, flags };
        (0..size).for_each(|_| cluster.grow());
        cluster
    }

    pub fn grow(&mut self) {
        self.addresses.push(own_address().unwrap());
        self.nodes.push(None);
        self.start(self.nodes.len() - 1);
    }

    pub fn start(&mut self, node: usize) {
        let (address, etcd) = (&self.addresses[node], &self.etcd.url);
        let line = format!(
            "serve --auto-views off --data node{node} --listen {address} --etcd {etcd} --http-listen 127.0.0.1:0 {PG_LISTEN}"
        );
        self.nodes[node] = Some(
            self.home.start(&line.split_whitespace().chain(self.flags.iter().map(String::as_str)).collect::<Vec<_>>()),
        );
    }

    /// It is killed when the result is dropped.
    pub fn take(&mut self, node: usize) -> Server<'a> {
        self.nodes[node].take().unwrap()
    }

    pub fn signal(&self, name: &str, node: usize) {
        signal(name, self[node].process.id());
    }

    pub fn running(&self) -> impl Iterator<Item = &Server<'a>> {
        self.nodes.iter().flatten()
    }

    pub fn number_of(&self, address: &str) -> usize {
        self.addresses.iter().position(|known| known == address).unwrap()
    }

    /// Waits until all running nodes agree that they are the members, and that each view lies with its owners alone.
    pub fn settled(&self) -> Holders {
        let names = |list: &Value| serde_json::from_value::<BTreeSet<String>>(list.clone()).unwrap();
        let holders_for = |node: &Server| {
            let status = node.json(&["status"]);
            let members = status["nodes"].as_array()?;
            (members.len() == self.running().count() && members.iter().all(|it| it["answers"] == true)).then_some(())?;
            let of_view = |it: &Value| {
                (names(&it["owners"]) == names(&it["holders"]))
                    .then(|| (it["view"].as_str().unwrap().into(), names(&it["holders"])))
            };
            status["placements"].as_array()?.iter().map(of_view).collect::<Option<Holders>>()
        };
        wait_until("the views lie with their owners", || {
            self.running().map(holders_for).collect::<Option<BTreeSet<_>>>().filter(|all| all.len() == 1)?.pop_first()
        })
    }
}

impl<'a> Index<usize> for Cluster<'a> {
    type Output = Server<'a>;

    fn index(&self, node: usize) -> &Server<'a> {
        self.nodes[node].as_ref().unwrap()
    }
}

#[test]
fn the_example_goes_on_answering_after_a_kill() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/cluster/run");
    let host = own_address().unwrap().split(':').next().unwrap().to_string();
    let done = Command::new(script).env("XWEIR", program()).env("XWEIR_HOST", host).output().unwrap();
    let said = String::from_utf8_lossy(&done.stdout);
    assert!(done.status.success(), "{said}{}", String::from_utf8_lossy(&done.stderr));
    let after = said.split_once("Killing").unwrap().1;
    assert!(after.contains("view_only") && after.contains("Lighthouses"), "{said}");
}
