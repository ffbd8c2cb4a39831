//! A folder of small files in which more keep arriving.

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Result, ensure};
use tempfile::TempDir;
use xweir_proto::v1::Cache;

use super::{CLIENTS, while_repeating};
use crate::engines::Xweir;
use crate::measure::{Budget, figure, median, milliseconds, time};

const ARRIVALS_PER_SECOND: u32 = 20;
/// An adapter takes a file's stamp for its content only once the file is this old.
const SETTLING: Duration = Duration::from_secs(3);

struct Inbox {
    folder: TempDir,
    count: AtomicUsize,
}

impl Inbox {
    fn add_order(&self) -> Result<()> {
        let number = self.count.load(SeqCst);
        let line = |line| {
            format!(
                r#"<line no="{line}"><part>{}</part><note>{:032x}</note></line>"#,
                number * line,
                fastrand::u128(..)
            )
        };
        let lines: String = (0..12).map(line).collect();
        let draft = self.folder.path().join("draft");
        std::fs::write(&draft, format!(r#"<order id="{number}"><total>{}</total>{lines}</order>"#, number % 100))?;
        std::fs::rename(draft, self.folder.path().join(format!("{number:07}.xml")))?;
        self.count.store(number + 1, SeqCst);
        Ok(())
    }

    /// A query for the newest order, and its answer.
    fn look_up(&self) -> (String, String) {
        let newest = self.count.load(SeqCst) - 1;
        (format!(r#"collection("d")/order[@id = "{newest}"]/total/text()"#), (newest % 100).to_string())
    }
}

pub fn run(program: &Path, files: usize, budget: Budget) -> Result<()> {
    println!(
        "| Files | Fill, s | A look-up after one arrival, ms | Look-ups under arrivals, over idle |\n|--:|--:|--:|--:|"
    );
    for files in [files, 10 * files] {
        let inbox = Inbox { folder: TempDir::new()?, count: AtomicUsize::new(0) };
        (0..files).try_for_each(|_| inbox.add_order())?;
        std::thread::sleep(SETTLING);
        let mut xweir = Xweir::start_with(program, inbox.folder.path(), &[])?;
        let fill = time(|| xweir.create_view("orders", r#"collection("d")/order"#))?;
        let rate = |xweir: &Xweir| xweir.rate_of_drawn(|| inbox.look_up(), Cache::Auto, CLIENTS, budget.duration());
        let idle = rate(&xweir).and_then(|_warming| rate(&xweir))?;
        let mut after_arrivals = Vec::new();
        for _ in 0..15 {
            inbox.add_order()?;
            let (query, expected) = inbox.look_up();
            let ask = || {
                let items = xweir.query(&query, Cache::Auto)?.items;
                ensure!(items == [expected], "{query} gave {items:?}");
                Ok(())
            };
            after_arrivals.push(milliseconds(time(ask)?));
        }
        let busy = while_repeating(ARRIVALS_PER_SECOND, || Ok(|| inbox.add_order()), || rate(&xweir))?;
        println!(
            "| {files} | {} | {} | {:.2} |",
            figure(fill.as_secs_f64()),
            figure(median(after_arrivals)),
            busy / idle
        );
    }
    Ok(())
}
