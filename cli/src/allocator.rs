//! The allocator.

/// Segments and columns come and go by the thousand, on several threads; the system allocator is slow to reuse them.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Hands freed memory to the system now. The allocator would wait for a while, in which the next chunks are loaded.
#[expect(unsafe_code, reason = "mimalloc has no safe wrapper for this")]
pub fn give_back() {
    // SAFETY: it takes no pointer, and any thread may call it at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
