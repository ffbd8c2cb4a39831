//! `kill -9` at random moments loses nothing that was acknowledged, and exposes no half of a fill.
//!
//! `XWEIR_KILLS` sets the number of kills. `XWEIR_SEED` decides the calls and the delays, though not what they hit.

mod client;
mod data;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Instant;

use fastrand::Rng;

use crate::harness::{Home, process_fields, signal, wait_until};
use crate::property::{Dice, setting};
use client::{Catalog, Client};
use data::{Data, SOURCES};

#[test]
fn kills_lose_nothing_and_spoil_no_answer() {
    let (seed, kills) = (setting("XWEIR_SEED", 0), setting("XWEIR_KILLS", 8));
    let (home, mut rng) = (Home::new(), Rng::with_seed(seed as u64));
    let (mut data, mut catalog) = (Data::new(&home), Catalog::default());
    let mut server = home.serve(&[]);

    // The delays follow the time that fills take, so that they suit any build and any machine.
    let start = Instant::now();
    Client::new(&server.address, &mut catalog, &mut data).set_up(&mut rng);
    let longest_delay = start.elapsed();

    let mut interrupted = 0;
    for kill in 0..kills {
        let victim = if kill % 2 == 0 { "the mediator" } else { rng.pick(&SOURCES).0 };
        let process = match kill % 2 {
            0 => server.process.id(),
            _ => wait_until("the adapter runs", || server.adapter(victim).filter(|&id| process_fields(id).is_some())),
        };
        let (delay, mut calls, is_killed) = (longest_delay.mul_f64(rng.f64()), rng.fork(), AtomicBool::new(false));
        let mut client = Client::new(&server.address, &mut catalog, &mut data);
        let cut_short = thread::scope(|scope| {
            scope.spawn(|| {
                thread::sleep(delay);
                is_killed.store(true, SeqCst);
                signal("KILL", process);
            });
            while !is_killed.load(SeqCst) {
                let call = client.draw(&mut calls);
                if let Err(status) = client.make(&call) {
                    assert!(is_killed.load(SeqCst), "{call:?} failed before any kill: {status}");
                    return Some(call);
                }
            }
            None
        });
        println!("seed {seed}, kill {kill}: {victim} after {delay:.1?}, which cut short {cut_short:?}");
        interrupted += usize::from(cut_short.is_some());
        if process == server.process.id() {
            drop(server);
            server = home.serve(&[]);
        }
        let mut client = Client::new(&server.address, &mut catalog, &mut data);
        client.check_catalog(cut_short.as_ref());
        client.check_answers();
    }
    assert!(interrupted > 0, "none of {kills} kills hit a call under way");
}
