//! Loading a program briefly takes some 20 MB, which glibc would otherwise keep.

/// Only the main arena can be trimmed, and programs load on a thread of their own.
pub(super) fn use_one_arena() {
    #[cfg(target_env = "gnu")]
    // SAFETY: no other thread has started yet.
    unsafe {
        nix::libc::mallopt(nix::libc::M_ARENA_MAX, 1);
    }
}

pub(super) fn give_back() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it releases only memory that is free.
    unsafe {
        nix::libc::malloc_trim(0);
    }
}
