//! Whether one large document is queried and cached within the memory budget.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::Result;
use clap::Args;
use xweir_proto::v1::Cache;

use crate::engines::Xweir;
use crate::fresh::ALLOWANCE;
use crate::measure::{figure, time};

const REGIONS: [&str; 3] = ["africa", "asia", "europe"];
const ITEMS: &str = "/site/regions/*/item";
/// Prices go round from 0 up to this.
const PRICES: u64 = 1000;

#[derive(Args)]
pub struct Options {
    /// The document's size, in MB
    #[arg(long, default_value_t = 2000)]
    megabytes: u64,
    /// The server's `--memory`, in MB
    #[arg(long, default_value_t = 256)]
    memory: u64,
}

/// What the generator wrote, from which the answers follow.
#[derive(Default)]
struct Written {
    items: u64,
    item_bytes: u64,
    people: u64,
}

/// Three quarters are items in three regions, and the rest people.
fn generate(path: &Path, bytes: u64) -> Result<Written> {
    let (mut out, mut written) = (BufWriter::new(File::create(path)?), Written::default());
    let mut rng = fastrand::Rng::with_seed(0);
    let words: Vec<String> = (0..10_000).map(|_| (0..rng.usize(3..10)).map(|_| rng.lowercase()).collect()).collect();
    let mut text = |count| (0..count).map(|_| words[rng.usize(..words.len())].as_str()).collect::<Vec<_>>().join(" ");
    write!(out, "<site version=\"1\"><regions>")?;
    for (quarters, region) in (1..).zip(REGIONS) {
        writeln!(out, "<{region}>")?;
        while written.item_bytes < bytes / 4 * quarters {
            let (id, name, description) = (written.items, text(3), text(40));
            let item = format!(
                "<item id=\"i{id}\"><name>{name}</name><price>{}</price><stock>{}</stock>\
                 <description><text>{description}</text></description></item>",
                id % PRICES,
                id % 7
            );
            writeln!(out, "{item}")?;
            (written.items, written.item_bytes) = (id + 1, written.item_bytes + item.len() as u64);
        }
        write!(out, "</{region}>")?;
    }
    writeln!(out, "</regions><people>")?;
    let mut left = bytes / 4;
    while left > 0 {
        let (id, name, street) = (written.people, text(2), text(8));
        let person = format!("<person id=\"p{id}\"><name>{name}</name><street>{street}</street></person>\n");
        out.write_all(person.as_bytes())?;
        (written.people, left) = (id + 1, left.saturating_sub(person.len() as u64));
    }
    writeln!(out, "</people></site>")?;
    Ok(out.flush().map(|()| written)?)
}

struct Table {
    xweir: Xweir,
    /// The mediator's, in MB.
    highest: f64,
    is_right: bool,
}

impl Table {
    /// `work` says whether its answer was right.
    fn row(&mut self, what: &str, work: impl FnOnce(&mut Xweir) -> Result<bool>) -> Result<()> {
        let mut is_right = false;
        let seconds = time(|| work(&mut self.xweir).map(|outcome| is_right = outcome))?.as_secs_f64();
        let [mediator, adapter] =
            [self.xweir.memory("VmHWM")?, self.xweir.adapter_memory("VmHWM")?].map(|b| b as f64 / 1e6);
        let fault = if is_right { "" } else { " DIFFERENT" };
        println!("| {what}{fault} | {} | {mediator:.0} | {adapter:.0} |", figure(seconds));
        (self.highest, self.is_right) = (mediator, self.is_right && is_right);
        Ok(())
    }

    fn ask(&mut self, what: &str, query: &str, cache: Cache, expected: u64) -> Result<()> {
        self.row(what, |xweir| Ok(xweir.query(query, cache)?.items == [expected.to_string()]))
    }

    fn ask_about_items(&mut self, from: &str, cache: Cache, written: &Written) -> Result<()> {
        let prices = || (0..written.items).map(|id| id % PRICES);
        let dear = prices().filter(|&price| price > 989).count();
        self.ask(&format!("{from}: a filter"), &format!("count({ITEMS}[price > 989])"), cache, dear as u64)?;
        self.ask(&format!("{from}: a sum"), &format!("xs:integer(sum({ITEMS}/price))"), cache, prices().sum())?;
        self.row(&format!("{from}: a FLWOR"), |xweir| {
            let query = format!("for $i in {ITEMS} where $i/price * 2 > 1978 return <dear>{{$i/@id, $i/name}}</dear>");
            Ok(xweir.drain(&query, cache)?.0 == dear)
        })?;
        self.row(&format!("{from}: an export of all items"), |xweir| {
            Ok(xweir.drain(ITEMS, cache)? == (written.items as usize, written.item_bytes as usize))
        })
    }

    fn create(&mut self, what: &str, view: &str, definition: &str) -> Result<()> {
        self.row(what, |xweir| xweir.create_view(view, definition).map(|()| true))
    }
}

/// Whether all answers were right, and the mediator stayed within its budget.
pub fn run(program: &Path, options: &Options) -> Result<bool> {
    let (folder, memory) = (tempfile::tempdir()?, format!("{}MB", options.memory));
    let written = generate(&folder.path().join("site.xml"), options.megabytes * 1_000_000)?;
    let xweir = Xweir::start_with(program, folder.path(), &["--auto-views", "off", "--memory", &memory])?;
    let mut table = Table { xweir, highest: 0.0, is_right: true };
    let elements = 6 * written.items + 3 * written.people + 3 + REGIONS.len() as u64;

    println!("| Step | Seconds | The mediator's peak so far, MB | The adapter's |\n|---|--:|--:|--:|");
    table.ask("File: the first query, a count of people", "count(/site/people/person)", Cache::Off, written.people)?;
    table.ask_about_items("File", Cache::Off, &written)?;
    let dearest = format!("count(for $i in {ITEMS} where $i/price + 0 >= max({ITEMS}/price) return $i/name)");
    table.ask("File: a loop with a second read in it", &dearest, Cache::Off, written.items / PRICES)?;
    table.create("`view create` of the items", "items", r#"collection("d")/site/regions/*/item"#)?;
    table.ask_about_items("That view", Cache::Only, &written)?;
    table.ask("That view: a count, by its name", r#"count(doc("items")/item)"#, Cache::Only, written.items)?;
    table.xweir.drop_view("items")?;
    table.create("`view create` of the collection", "all", r#"collection("d")"#)?;
    table.ask_about_items("That view", Cache::Only, &written)?;
    table.ask("That view: a count of all elements", "count(//*)", Cache::Only, elements)?;

    let budget = options.memory as f64 + ALLOWANCE;
    println!("\nThe mediator's peak is {:.0} MB, against {budget} MB: `--memory` and {ALLOWANCE} MB.", table.highest);
    Ok(table.is_right && table.highest <= budget)
}
