//! Gathers the lines of a slot into commits, for the log.

use xweir_query::Result;

use super::Shared;
use super::log::Commit;
use crate::database::network::failure;

/// Of a longer line, only so many bytes are looked at.
pub const LONGEST_LINE: usize = 1_000_000;

pub struct Decoder<'a> {
    shared: &'a Shared,
    commit: Commit,
}

impl Decoder<'_> {
    pub fn new(shared: &Shared) -> Decoder<'_> {
        Decoder { shared, commit: Commit::default() }
    }

    pub fn take(&mut self, line: &str, is_whole: bool) -> Result<()> {
        if let Some(number) = line.strip_prefix("COMMIT ") {
            let low_half = number.parse().map_err(|_| failure("PostgreSQL sent a commit that xweir cannot read"))?;
            self.shared.write_log(|log| log.push(log.widen(low_half), std::mem::take(&mut self.commit)));
        } else if !line.starts_with("BEGIN") && !line.starts_with("message:") {
            self.commit.add(line, is_whole, |relation| self.shared.shapes.lock().key(relation));
        }
        Ok(())
    }
}
