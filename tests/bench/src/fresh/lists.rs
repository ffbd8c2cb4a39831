//! A copy of the software lists that can be changed.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use tempfile::TempDir;
use xweir_proto::v1::Cache;

use crate::engines::Xweir;
use crate::views::SOFTWARE;

pub const COLLECTION: &str = r#"collection("d")"#;

pub struct Lists {
    folder: TempDir,
    /// The smallest first.
    pub files: Vec<PathBuf>,
    added: usize,
}

/// A query, and the one item that it should give.
pub type Probe = (String, String);

impl Lists {
    pub fn copy(original: &Path) -> Result<Lists> {
        let (folder, mut files) = (TempDir::new()?, Vec::new());
        for (number, file) in crate::workload::xml_files(original)?.iter().enumerate() {
            let copy = folder.path().join(format!("{number:05}.xml"));
            files.push((fs::copy(file, &copy)?, copy));
        }
        files.sort();
        Ok(Lists { folder, files: files.into_iter().map(|(_, file)| file).collect(), added: 0 })
    }

    /// A server with no view yet.
    pub fn serve(&self, program: &Path, options: &[&str]) -> Result<Xweir> {
        // The time of a file that was only just written proves nothing, so checks would read it. That is not at rest.
        std::thread::sleep(Duration::from_secs(3));
        Xweir::start_with(program, self.folder.path(), &[&["--auto-views", "off"], options].concat())
    }

    /// Adds one software to the middle of the file at this place in `files`. Returns a look-up that finds it.
    pub fn change(&mut self, place: usize) -> Result<Probe> {
        self.added += 1;
        let (file, added) = (&self.files[place], self.added);
        let mut xml = fs::read_to_string(file)?;
        let middle = xml.floor_char_boundary(xml.len() / 2);
        let is_in_comment = |at: usize| xml[..at].rfind("<!--") > xml[..at].rfind("-->");
        let mut ends = xml[middle..].match_indices("</software>").map(|(at, tag)| middle + at + tag.len());
        let end = ends.find(|&end| !is_in_comment(end)).or_else(|| xml.rfind("</softwarelist>"));
        let end = end.with_context(|| format!("{} is no software list", file.display()))?;
        xml.insert_str(
            end,
            &format!(r#"<software name="added-{added}"><description>{added}</description></software>"#),
        );
        let draft = file.with_extension("draft");
        fs::write(&draft, xml)?;
        fs::rename(draft, file)?;
        Ok((format!(r#"{SOFTWARE}[@name = "added-{added}"]/description/text()"#), added.to_string()))
    }
}

/// The number of software, read from the files.
pub fn count(xweir: &mut Xweir) -> Result<usize> {
    Ok(xweir.query(&format!("count({SOFTWARE})"), Cache::Off)?.items.concat().parse()?)
}
