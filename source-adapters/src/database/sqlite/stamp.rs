//! Tells whether a database has changed from its files alone, so that no connection has to stay open.
//!
//! A commit writes either the main file or the write-ahead log. A commit in the log shows once the header of the log's
//! index has changed, which is the start of the `-shm` file.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// The index begins with two copies of its header, which differ while it is being written.
const HEADER_BYTES: usize = 48;
/// A file's time moves in ticks, and a second write within one may leave it as it is.
const TICK: Duration = Duration::from_millis(20);
const TICK_OF_WHOLE_SECONDS: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MainFile {
    device: u64,
    inode: u64,
    size: u64,
    changed: Duration,
}

pub struct Stamp {
    pub main_file: MainFile,
    /// Equal at two times only if the data is. `None` in doubt.
    pub token: Option<String>,
}

/// The descriptors of the index. Closing one drops all locks that this process has on that file, SQLite's too.
#[derive(Default)]
pub struct IndexFiles(Vec<(u64, File)>);

impl MainFile {
    fn of(file: &Metadata) -> MainFile {
        let changed = Duration::new(file.ctime().unsigned_abs(), file.ctime_nsec() as u32);
        MainFile { device: file.dev(), inode: file.ino(), size: file.len(), changed }
    }

    fn would_show_a_write(&self) -> bool {
        let tick = if self.changed.subsec_nanos() == 0 { TICK_OF_WHOLE_SECONDS } else { TICK };
        SystemTime::now().duration_since(UNIX_EPOCH).is_ok_and(|now| now.abs_diff(self.changed) > tick)
    }
}

fn beside(main_file: &Path, ending: &str) -> PathBuf {
    let mut name = main_file.as_os_str().to_owned();
    name.push(ending);
    name.into()
}

impl IndexFiles {
    /// It never opens the main file, for the sake of SQLite's locks.
    pub fn stamp(&mut self, path: &Path) -> io::Result<Stamp> {
        // SQLite keeps the log beside the target of a link.
        let path = path.canonicalize()?;
        // The log is looked at first, since a checkpoint writes the main file before it empties the log.
        let log = beside(&path, "-wal").metadata().ok().filter(|log| log.len() > 0);
        let header = log.as_ref().and_then(|_| self.header(&beside(&path, "-shm")));
        let main_file = MainFile::of(&path.metadata()?);
        let token = match log {
            None => main_file.would_show_a_write().then(|| format!("{main_file:?}")),
            // A writer in exclusive mode keeps its index in memory, and shows only in the log's size and time.
            Some(log) => header.map(|header| format!("{:?}", (main_file, header, log.len(), log.modified().ok()))),
        };
        Ok(Stamp { main_file, token })
    }

    fn header(&mut self, index: &Path) -> Option<[u8; HEADER_BYTES]> {
        let inode = index.metadata().ok()?.ino();
        if self.0.iter().all(|(open, _)| *open != inode) {
            let file = File::open(index).ok()?;
            self.0.push((file.metadata().map_or(0, |opened| opened.ino()), file));
        }
        let (_, file) = self.0.iter().find(|(open, _)| *open == inode)?;
        let mut copies = [[0; HEADER_BYTES]; 2];
        file.read_exact_at(copies.as_flattened_mut(), 0).ok()?;
        (copies[0] == copies[1] && copies[0] != [0; HEADER_BYTES]).then_some(copies[0])
    }
}
