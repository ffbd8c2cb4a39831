//! The same files in each container: what a fill, a check and a change cost there.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use tempfile::TempDir;
use xweir_proto::v1::Cache;
use xweir_test_databases::{Container, S3_ACCESS_KEY, S3_SECRET_KEY, Shelf};

use crate::engines::Xweir;
use crate::measure::{Budget, figure, median, milliseconds, time};

const CHANGES: usize = 3;
/// An adapter takes a file's stamp for its content only once the file is this old.
const SETTLING: Duration = Duration::from_secs(3);
const COUNTER_FILE: &str = "counter.xml";
const COUNTER: &str = r#"collection("d")/counter/text()"#;

#[derive(clap::Args)]
pub struct Options {
    /// A folder of XML files
    data: PathBuf,
    /// How many copies of the files each container gets
    #[arg(long, default_value_t = 1)]
    copies: usize,
}

fn files_below(folder: &Path, prefix: &str, found: &mut Vec<(String, Vec<u8>)>) -> Result<()> {
    for child in std::fs::read_dir(folder)? {
        let child = child?;
        let name = format!("{prefix}/{}", child.file_name().to_string_lossy());
        if child.path().is_dir() {
            files_below(&child.path(), &name, found)?;
        } else {
            found.push((name, std::fs::read(child.path())?));
        }
    }
    Ok(())
}

pub fn run(program: &Path, options: &Options, budget: Budget) -> Result<bool> {
    println!("| Container | Fill, s | Unchanged, ms | After one change, ms | Cache off, ms | Adapter's peak, MB |");
    println!("|---|--:|--:|--:|--:|--:|");
    for (label, container, url_options) in [
        ("Folder", Container::Folder, "bad_files=fail"),
        ("Folder, `bad_files=skip`", Container::Folder, "bad_files=skip"),
        ("`.zip`", Container::Zip, "bad_files=fail"),
        ("`.tar.gz`", Container::PackedTar, "bad_files=fail"),
        ("S3", Container::Bucket, "bad_files=fail"),
    ] {
        let home = TempDir::new()?;
        let shelf = Shelf::new(home.path().join("files"), container);
        let mut files = vec![(COUNTER_FILE.into(), b"<counter>0</counter>".into())];
        (0..options.copies).try_for_each(|copy| files_below(&options.data, &copy.to_string(), &mut files))?;
        // Files with equal bytes would be parsed only once.
        files.iter_mut().for_each(|(name, content)| content.extend(format!("<?copy {name}?>").bytes()));
        shelf.put_all(files);
        let mut url = shelf.url(url_options);
        if matches!(container, Container::Bucket) {
            for (option, key) in [("access_key_file", S3_ACCESS_KEY), ("secret_key_file", S3_SECRET_KEY)] {
                std::fs::write(home.path().join(option), key)?;
                url += &format!("&{option}={}", home.path().join(option).display());
            }
        }
        std::thread::sleep(SETTLING);
        println!("| {label} | {} |", measure(program, &shelf, &url, budget)?.map(figure).join(" | "));
    }
    Ok(true)
}

fn measure(program: &Path, shelf: &Shelf, url: &str, budget: Budget) -> Result<[f64; 5]> {
    let mut xweir = Xweir::start_with(program, url, &[])?;
    let fill = time(|| xweir.create_view("all", r#"collection("d")"#))?;
    let unchanged = xweir.measure(COUNTER, Cache::Auto, budget)?;
    let mut after_changes = Vec::new();
    for count in 1..=CHANGES {
        shelf.put(COUNTER_FILE, format!("<counter>{count}</counter>").as_bytes());
        let ask = || {
            let items = xweir.query(COUNTER, Cache::Auto)?.items;
            ensure!(items == [count.to_string()], "after change {count}, the counter is {items:?}");
            Ok(())
        };
        after_changes.push(milliseconds(time(ask)?));
    }
    let peak = xweir.adapter_memory("VmHWM")?;
    let uncached = xweir.measure(COUNTER, Cache::Off, budget)?;
    Ok([fill.as_secs_f64(), unchanged, median(after_changes), uncached, peak as f64 / 1e6])
}
