//! The allocator.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Segments and columns come and go by the thousand, on several threads; the system allocator is slow to reuse them.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// How often some thread has given memory back.
static SWEEPS: AtomicU64 = AtomicU64::new(0);

/// Hands freed memory to the system now. The allocator would wait for a while, in which the next chunks are loaded.
pub fn give_back() {
    SWEEPS.fetch_add(1, Relaxed);
    give_back_own();
}

/// For a thread that never ends, when it has no work. Only it can give back the buffers that it took for others.
pub fn catch_up() {
    /// A fill sweeps far more often than this thread needs to.
    const SWEEPS_PER_TURN: u64 = 4;
    thread_local! {
        static SWEEPS_SEEN: Cell<u64> = const { Cell::new(0) };
    }
    let sweeps = SWEEPS.load(Relaxed);
    if sweeps >= SWEEPS_SEEN.get() + SWEEPS_PER_TURN {
        SWEEPS_SEEN.set(sweeps);
        give_back_own();
    }
}

#[expect(unsafe_code, reason = "mimalloc has no safe wrapper for this")]
fn give_back_own() {
    // SAFETY: it takes no pointer, and any thread may call it at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
