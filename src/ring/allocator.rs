//! The one call into mimalloc that its safe wrapper lacks.

/// Hands free pages back to the kernel. mimalloc does so only while a thread keeps allocating,
/// which a reactor does not once a burst is over.
pub fn return_free_memory() {
    // SAFETY: `mi_collect` has no preconditions; it touches only blocks that are already free.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
