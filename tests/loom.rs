//! The hand-written synchronisation, under every interleaving and reordering that loom can find.
//!
//! An inbox is modelled as a relaxed flag, which is weaker than the real queue: whatever holds here
//! is owed to the doorbell or the seal alone.

#[path = "../src/reactor/handover.rs"]
mod handover;

use handover::{Doorbell, Seal};
use loom::sync::Arc;
use loom::sync::atomic::{self, AtomicBool, Ordering::Relaxed};
use loom::thread;

#[test]
fn mail_is_never_left_with_a_sleeper() {
    loom::model(|| {
        let doorbell = Arc::new(Doorbell::default());
        let letters = [(); 2].map(|()| Arc::new(AtomicBool::new(false)));
        let senders = letters.clone().map(|letter| {
            let doorbell = doorbell.clone();
            thread::spawn(move || {
                letter.store(true, Relaxed);
                doorbell.must_wake()
            })
        });
        // The receiver has slept before, and has just been woken by something else.
        doorbell.awake();
        let sleeps = doorbell.may_sleep(|| letters.iter().all(|letter| !letter.load(Relaxed)));
        let wakes = senders.map(|sender| sender.join().unwrap());
        assert!(!sleeps || wakes.contains(&true));
    });
}

#[test]
fn whoever_reads_a_sealed_batch_finds_it_in_the_other_inboxes() {
    loom::model(|| {
        let (seal, other_inbox) = (Arc::new(Seal::default()), Arc::new(AtomicBool::new(false)));
        let sender = thread::spawn({
            let (seal, other_inbox) = (seal.clone(), other_inbox.clone());
            move || {
                other_inbox.store(true, Relaxed);
                seal.set();
            }
        });
        assert!(!seal.is_set() || other_inbox.load(Relaxed));
        sender.join().unwrap();
    });
}
