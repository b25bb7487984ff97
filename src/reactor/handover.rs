//! The two hand-written pieces of synchronisation between reactors. `tests/loom.rs` checks both.

use super::atomic::{AtomicBool, Ordering, fence};

/// Lets a sender skip the system call unless the receiver sleeps.
///
/// Each side writes (the flag, or the mail), fences, then reads what the other writes. The fences
/// are totally ordered, so at least one sees the other: mail is never left with a sleeper.
#[derive(Default)]
pub struct Doorbell {
    asleep: AtomicBool,
}

impl Doorbell {
    /// Announces sleep. Returns whether to go ahead; either way, call [`Self::awake`] after.
    pub fn may_sleep(&self, nothing_waiting: impl FnOnce() -> bool) -> bool {
        self.asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        nothing_waiting()
    }

    pub fn awake(&self) {
        self.asleep.store(false, Ordering::Relaxed);
    }

    /// Call after leaving mail. Returns whether the caller must wake the receiver.
    pub fn must_wake(&self) -> bool {
        fence(Ordering::SeqCst);
        self.asleep.load(Ordering::Relaxed) && self.asleep.swap(false, Ordering::Relaxed)
    }
}

/// Says that a batch is in every inbox that it is meant for.
///
/// Nobody reads a batch before then. So whatever it causes is posted behind it everywhere, which
/// is causal order.
#[derive(Default)]
pub struct Seal(AtomicBool);

impl Seal {
    pub fn set(&self) {
        self.0.store(true, Ordering::Release);
    }

    pub fn is_set(&self) -> bool {
        self.0.load(Ordering::Acquire)
    }
}
