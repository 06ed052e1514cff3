//! The global allocator.

/// Much of a job's memory is taken on lapin's thread and freed on ours, which glibc is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay` in `mimalloc.h`, for which the bindings have no name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;

/// Makes mimalloc give freed memory back after 10 ms. With its own delay of a second, the
/// benchmark `large` peaks about 50 MiB higher.
#[expect(unsafe_code, reason = "mimalloc has no safe way to set an option")]
pub fn configure() {
    // SAFETY: the option exists, and no other thread has been started yet.
    unsafe { libmimalloc_sys::mi_option_set_default(PURGE_DELAY, 10) };
}
