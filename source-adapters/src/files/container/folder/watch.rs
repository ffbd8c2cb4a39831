//! Which files have changed, with no `stat` of each.
//!
//! Linux queues an inotify event before the call that caused it returns. Reading the queue until it is empty therefore
//! sees every change made so far. Where that does not hold, watching is refused and the caller examines the files.
//! A mount changes files and sends no such event, so the table of mounts is watched too.
//!
//! A folder's watch sees the writes to its files, but not one that comes through a hard link elsewhere. That takes a watch
//! on the file itself. The user's programs share a limit on watches, so only so many files get one unless they have links.

use std::path::PathBuf;

pub use platform::{Mounts, Watcher};

pub enum Changes {
    /// The files and folders that may have changed, come or gone. Often there are none.
    At(Vec<PathBuf>),
    Unknown,
}

/// What the watcher will see of a file or of all files in a folder. The later variants are the better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Coverage {
    Nothing,
    /// Every change but one through a hard link that is made later, outside the folder.
    AllButNewLinks,
    All,
}

#[cfg(target_os = "linux")]
mod platform {
    use std::collections::BTreeMap;
    use std::ffi::OsStr;
    use std::fs::{self, File};
    use std::io;
    use std::mem::MaybeUninit;
    use std::os::fd::{AsRawFd, OwnedFd};
    use std::os::unix::ffi::OsStrExt;
    use std::os::unix::fs::MetadataExt;
    use std::path::{Path, PathBuf};
    use std::sync::Arc;
    use std::time::Duration;

    use foldhash::HashMap;
    use mio::unix::SourceFd;
    use mio::{Events, Interest, Poll, Token};
    use parking_lot::Mutex;
    use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
    use rustix::io::Errno;

    use super::{Changes, Coverage};

    /// ext2 to ext4, XFS, Btrfs, F2FS, ZFS, tmpfs and overlayfs. On a network or FUSE mount, others write unseen.
    const LOCAL_FILE_SYSTEMS: [u32; 7] =
        [0xEF53, 0x5846_5342, 0x9123_683E, 0xF2F5_2010, 0x2FC1_2FC1, 0x0102_1994, 0x794C_7630];
    const WRITES: WatchFlags = WatchFlags::MODIFY.union(WatchFlags::CLOSE_WRITE).union(WatchFlags::ATTRIB);
    /// An adapter takes at most one part in so many of the user's watches, and a smaller part for files with no links.
    const PARTS_IN_ALL: usize = 4;
    const PARTS_FOR_PLAIN_FILES: usize = 32;
    /// The least that any Linux allows.
    const DEFAULT_LIMIT: usize = 8192;

    /// Clones share one queue.
    #[derive(Clone)]
    pub struct Watcher(Option<Arc<Mutex<Queue>>>);

    struct Queue {
        descriptor: OwnedFd,
        /// A file can have several paths, and has one watch.
        paths: HashMap<i32, Vec<PathBuf>>,
        watches: BTreeMap<PathBuf, i32>,
        /// How many watches the user may have.
        limit: usize,
    }

    impl Default for Watcher {
        fn default() -> Watcher {
            let limit = fs::read_to_string("/proc/sys/fs/inotify/max_user_watches").ok();
            let limit = limit.and_then(|text| text.trim().parse().ok()).unwrap_or(DEFAULT_LIMIT);
            let descriptor = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).ok();
            let queue = |descriptor| Queue { descriptor, paths: HashMap::default(), watches: BTreeMap::new(), limit };
            Watcher(descriptor.map(queue).map(Mutex::new).map(Arc::new))
        }
    }

    impl Watcher {
        pub fn off() -> Watcher {
            Watcher(None)
        }

        pub fn watch_folder(&self, path: &Path) -> bool {
            let is_local =
                rustix::fs::statfs(path).is_ok_and(|found| LOCAL_FILE_SYSTEMS.contains(&(found.f_type as u32)));
            let events = WRITES | WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE | WatchFlags::MOVE_SELF;
            is_local && self.0.as_ref().is_some_and(|queue| queue.lock().add(path, events, PARTS_IN_ALL))
        }

        /// For a file in a folder that is watched.
        pub fn watch_file(&self, path: &Path) -> Coverage {
            let Some(queue) = &self.0 else { return Coverage::Nothing };
            let mut queue = queue.lock();
            if queue.add(path, WRITES, PARTS_FOR_PLAIN_FILES) {
                Coverage::All
            } else if !fs::metadata(path).is_ok_and(|file| file.nlink() > 1) {
                Coverage::AllButNewLinks
            } else if queue.add(path, WRITES, PARTS_IN_ALL) {
                Coverage::All
            } else {
                Coverage::Nothing
            }
        }

        /// For a file that documents name, and that no sweep looks at.
        pub fn watch_shared_file(&self, path: &Path) -> bool {
            self.0.as_ref().is_some_and(|queue| queue.lock().add(path, WRITES, PARTS_IN_ALL))
        }

        /// Empties the queue.
        pub fn changes(&self) -> Changes {
            self.0.as_ref().map_or(Changes::Unknown, |queue| queue.lock().drain())
        }
    }

    impl Queue {
        /// It fails once the adapter has one part in so many `parts` of the user's watches.
        fn add(&mut self, path: &Path, events: WatchFlags, parts: usize) -> bool {
            if self.paths.len() >= self.limit / parts && !self.watches.contains_key(path) {
                return false;
            }
            let Ok(watch) = inotify::add_watch(&self.descriptor, path, events | WatchFlags::MASK_ADD) else {
                return false;
            };
            match self.watches.insert(path.into(), watch) {
                Some(same) if same == watch => return true,
                Some(of_earlier_file) => self.release(of_earlier_file, path),
                None => {}
            }
            self.paths.entry(watch).or_default().push(path.into());
            true
        }

        fn release(&mut self, watch: i32, path: &Path) {
            let Some(paths) = self.paths.get_mut(&watch) else { return };
            paths.retain(|own| own != path);
            if paths.is_empty() {
                self.paths.remove(&watch);
                inotify::remove_watch(&self.descriptor, watch).ok();
            }
        }

        /// Gives up the watches on and below a path that has gone. Whoever needs one sets it again on seeing the change.
        fn forget(&mut self, gone: &Path) {
            let below = self.watches.range(gone.to_path_buf()..).take_while(|(path, _)| path.starts_with(gone));
            for (path, watch) in below.map(|(path, watch)| (path.clone(), *watch)).collect::<Vec<_>>() {
                self.watches.remove(&path);
                self.release(watch, &path);
            }
        }

        fn drain(&mut self) -> Changes {
            let mut buffer = [MaybeUninit::uninit(); 4096];
            let mut reader = inotify::Reader::new(&self.descriptor, &mut buffer);
            let (mut changed, mut gone) = (Vec::new(), Vec::new());
            let mut is_complete = true;
            loop {
                let event = match reader.next() {
                    Ok(event) => event,
                    Err(Errno::INTR) => continue,
                    Err(error) => {
                        is_complete &= error == Errno::AGAIN;
                        break;
                    }
                };
                is_complete &= !event.events().contains(ReadFlags::QUEUE_OVERFLOW);
                let child = event.file_name().map(|name| OsStr::from_bytes(name.to_bytes()));
                for watched in self.paths.get(&event.wd()).into_iter().flatten() {
                    let path = child.map_or_else(|| watched.clone(), |child| watched.join(child));
                    if event.events().intersects(ReadFlags::DELETE | ReadFlags::MOVED_FROM | ReadFlags::IGNORED) {
                        gone.push(path.clone());
                    }
                    changed.push(path);
                }
            }
            if !is_complete {
                gone = vec!["/".into()];
            }
            gone.iter().for_each(|path| self.forget(path));
            if is_complete { Changes::At(changed) } else { Changes::Unknown }
        }
    }

    /// Linux marks an open `mountinfo` before a call that mounts or unmounts returns. A poll takes the mark off.
    pub struct Mounts(Option<(Poll, File)>);

    impl Default for Mounts {
        fn default() -> Mounts {
            let open = || -> io::Result<(Poll, File)> {
                let table = File::open("/proc/self/mountinfo")?;
                let poll = Poll::new()?;
                poll.registry().register(&mut SourceFd(&table.as_raw_fd()), Token(0), Interest::PRIORITY)?;
                Ok((poll, table))
            };
            Mounts(open().ok())
        }
    }

    impl Mounts {
        /// Whether anything was mounted or unmounted since the last call. Where that cannot be told, it may have been.
        pub fn saw_changes(&mut self) -> bool {
            let Some((poll, _)) = &mut self.0 else { return true };
            let mut events = Events::with_capacity(1);
            poll.poll(&mut events, Some(Duration::ZERO)).is_err() || !events.is_empty()
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod platform {
    use std::path::Path;

    use super::{Changes, Coverage};

    #[derive(Clone, Default)]
    pub struct Watcher;

    impl Watcher {
        pub fn off() -> Watcher {
            Watcher
        }

        pub fn watch_folder(&self, _: &Path) -> bool {
            false
        }

        pub fn watch_file(&self, _: &Path) -> Coverage {
            Coverage::Nothing
        }

        pub fn watch_shared_file(&self, _: &Path) -> bool {
            false
        }

        pub fn changes(&self) -> Changes {
            Changes::Unknown
        }
    }

    #[derive(Default)]
    pub struct Mounts;

    impl Mounts {
        pub fn saw_changes(&mut self) -> bool {
            true
        }
    }
}
