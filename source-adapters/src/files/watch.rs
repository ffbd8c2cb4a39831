//! Whether anything has changed, with no `stat` of each file.
//!
//! Linux queues an inotify event before the call that caused it returns. Reading the queue until it is empty therefore
//! sees every change made so far. Where that does not hold, watching is refused and the caller examines the files.
//! A mount changes files and sends no such event, so the table of mounts is watched too.

pub use platform::{Mounts, Watcher};

#[cfg(target_os = "linux")]
mod platform {
    use std::fs::File;
    use std::io;
    use std::os::fd::{AsRawFd, OwnedFd};
    use std::path::Path;
    use std::sync::Arc;
    use std::time::Duration;

    use mio::unix::SourceFd;
    use mio::{Events, Interest, Poll, Token};
    use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
    use rustix::io::Errno;

    /// ext2 to ext4, XFS, Btrfs, F2FS, ZFS, tmpfs and overlayfs. On a network or FUSE mount, others write unseen.
    const LOCAL_FILE_SYSTEMS: [u32; 7] =
        [0xEF53, 0x5846_5342, 0x9123_683E, 0xF2F5_2010, 0x2FC1_2FC1, 0x0102_1994, 0x794C_7630];

    /// Clones share one queue.
    #[derive(Clone)]
    pub struct Watcher(Option<Arc<OwnedFd>>);

    impl Default for Watcher {
        fn default() -> Watcher {
            Watcher(inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).ok().map(Arc::new))
        }
    }

    impl Watcher {
        pub fn off() -> Watcher {
            Watcher(None)
        }

        pub fn watch_folder(&mut self, path: &Path) -> bool {
            let is_local =
                rustix::fs::statfs(path).is_ok_and(|found| LOCAL_FILE_SYSTEMS.contains(&(found.f_type as u32)));
            is_local
                && self.watch(path, WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE | WatchFlags::MOVE_SELF)
        }

        /// A watch on the file itself also sees writes through a hard link elsewhere.
        pub fn watch_file(&mut self, path: &Path) -> bool {
            self.watch(path, WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE | WatchFlags::ATTRIB)
        }

        fn watch(&mut self, path: &Path, events: WatchFlags) -> bool {
            self.0.as_ref().is_some_and(|queue| inotify::add_watch(queue, path, events).is_ok())
        }

        /// Any event counts, an overflow of the queue too.
        pub fn saw_changes(&mut self) -> bool {
            let (mut buffer, mut changed) = ([0; 4096], false);
            while let Some(queue) = &self.0 {
                match rustix::io::read(queue, &mut buffer) {
                    Ok(_) => changed = true,
                    Err(Errno::INTR) => {}
                    Err(error) => return changed || error != Errno::AGAIN,
                }
            }
            true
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

    #[derive(Clone, Default)]
    pub struct Watcher;

    impl Watcher {
        pub fn off() -> Watcher {
            Watcher
        }

        pub fn watch_folder(&mut self, _: &Path) -> bool {
            false
        }

        pub fn watch_file(&mut self, _: &Path) -> bool {
            false
        }

        pub fn saw_changes(&mut self) -> bool {
            true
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
