//! A view holds part of an answer. Does the source send only the rest, and does `auto` choose the faster way?

use std::path::Path;

use anyhow::{Result, ensure};
use xweir_proto::v1::Cache;

use super::{SOFTWARE, literal};
use crate::engines::Xweir;
use crate::measure::{Budget, figure};

const PERCENTS_HELD: [usize; 3] = [10, 50, 90];

pub fn run(program: &Path, folder: &Path, budget: Budget) -> Result<bool> {
    let mut xweir = Xweir::start(program, folder, "off")?;
    let sizes = sizes_by_name(&mut xweir)?;
    println!(
        "| Answer | Held | Sent, bytes | Sent / missing part alone | Sent / its XML \
         | prefer, ms | off, ms | auto, ms | auto / best | auto chose |\n|---|--:|--:|--:|--:|--:|--:|--:|--:|---|"
    );
    let mut agree = true;
    for percent in PERCENTS_HELD {
        let bound = literal(name_at(&sizes, percent));
        xweir.create_view("part", &format!("{SOFTWARE}[@name < {bound}]"))?;
        for tail in ["", "/description"] {
            agree &= print_row(&mut xweir, &bound, tail, budget)?;
        }
        xweir.drop_view("part")?;
    }
    Ok(agree)
}

fn sizes_by_name(xweir: &mut Xweir) -> Result<Vec<(String, usize)>> {
    let names = xweir.query(&format!("{SOFTWARE} ! string(@name)"), Cache::Off)?.items;
    let elements = xweir.query(SOFTWARE, Cache::Off)?.items;
    ensure!(!names.is_empty(), "the data has no {SOFTWARE}");
    let mut sizes: Vec<_> = names.into_iter().zip(elements.iter().map(String::len)).collect();
    sizes.sort();
    Ok(sizes)
}

/// The name below which about `percent` of the bytes lie.
fn name_at(sizes: &[(String, usize)], percent: usize) -> &str {
    let wanted = sizes.iter().map(|(_, bytes)| bytes).sum::<usize>() * percent / 100;
    let mut passed = 0;
    let reached = sizes.iter().find(|(_, bytes)| {
        passed += bytes;
        passed >= wanted
    });
    &reached.expect("all of the bytes are at least a share of them").0
}

/// Whether the answers of all three cache modes agree.
fn print_row(xweir: &mut Xweir, bound: &str, tail: &str, budget: Budget) -> Result<bool> {
    let query = format!("{SOFTWARE}{tail}");
    let missing = xweir.query(&format!("{SOFTWARE}[@name >= {bound}]{tail}"), Cache::Off)?;
    let expected = xweir.query(&query, Cache::Off)?;
    let preferred = xweir.query(&query, Cache::Prefer)?;
    let prefer = xweir.measure(&query, Cache::Prefer, budget)?;
    let off = xweir.measure(&query, Cache::Off, budget)?;
    let auto = xweir.measure(&query, Cache::Auto, budget)?;
    let chosen = xweir.query(&query, Cache::Auto)?;

    let sent = preferred.summary.source_bytes as f64;
    println!(
        "| software{tail} | {:.0}% | {sent} | {:.3} | {:.3} | {} | {:.2} | {} |",
        100.0 * (1.0 - missing.bytes() as f64 / expected.bytes() as f64),
        sent / missing.summary.source_bytes as f64,
        sent / missing.bytes() as f64,
        [prefer, off, auto].map(figure).join(" | "),
        auto / prefer.min(off),
        chosen.summary.mode().label(),
    );
    let agree = preferred.items == expected.items && chosen.items == expected.items;
    if !agree {
        println!("DIFFERENT: {query}, with and without the view of the names below {bound}");
    }
    Ok(agree)
}
