//! A throwaway etcd of one member, from Debian's `etcd-server`.

use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use parking_lot::Mutex;

use crate::keeper::Keeper;

/// A free `HOST:PORT` on a loopback address that nothing else uses, so that it stays free while its server is down.
pub fn own_address() -> Result<String> {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let number = TAKEN.fetch_add(1, Ordering::Relaxed);
    let host = format!("127.{}.{}.{}", 1 + std::process::id() % 250, number / 250, 1 + number % 250);
    let address = TcpListener::bind((host, 0))?.local_addr()?;
    // A child that another thread is just starting holds the socket open until it runs its program.
    while TcpStream::connect(address).is_ok() {
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(address.to_string())
}

pub struct Etcd {
    keeper: Mutex<Keeper>,
    start: Vec<String>,
    pub url: String,
}

impl Etcd {
    pub fn new() -> Result<Etcd> {
        Etcd::at(format!("http://{}", own_address()?), &[])
    }

    pub fn at(url: String, options: &[String]) -> Result<Etcd> {
        let peer = format!("http://{}", own_address()?);
        let start = format!(
            "start etcd --data-dir=data --listen-client-urls={url} --advertise-client-urls={url} --listen-peer-urls={peer} \
             --initial-advertise-peer-urls={peer} --initial-cluster=default={peer}"
        );
        let start = start.split(' ').map(String::from).chain(options.iter().cloned()).collect();
        let etcd = Etcd { keeper: Mutex::new(Keeper::new(None, "KILL")?), start, url };
        etcd.start().map(|()| etcd)
    }

    pub fn start(&self) -> Result<()> {
        self.keeper.lock().run(&self.start)
    }

    pub fn kill(&self) -> Result<()> {
        self.keeper.lock().run(&["stop".into(), "KILL".into()])
    }

    /// Starts again on a file from `etcdctl snapshot save`.
    pub fn restore(&self, snapshot: &str) -> Result<()> {
        let own = self.start.iter().filter(|flag| flag.starts_with("--data-dir") || flag.starts_with("--initial-"));
        let restore = ["env", "ETCDCTL_API=3", "etcdctl", "snapshot", "restore", snapshot].map(String::from);
        self.kill()?;
        self.keeper.lock().run(&["rm", "-r", "data"].map(String::from))?;
        self.keeper.lock().run(&restore.into_iter().chain(own.cloned()).collect::<Vec<_>>())?;
        self.start()
    }

    /// Such as `STOP` and `CONT`.
    pub fn signal(&self, name: &str) -> Result<()> {
        self.keeper.lock().run(&["eval".into(), format!("kill -{name} $server")])
    }

    /// Runs `etcdctl`.
    pub fn control(&self, args: &[&str]) -> Result<String> {
        let done =
            Command::new("etcdctl").args(["--endpoints", &self.url]).args(args).env("ETCDCTL_API", "3").output()?;
        ensure!(done.status.success(), "etcdctl {args:?}: {}", String::from_utf8_lossy(&done.stderr));
        Ok(String::from_utf8(done.stdout)?)
    }
}
