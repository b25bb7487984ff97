//! The submission and completion queues, and the count of requests between them.

use std::io;
use std::time::Duration;

use io_uring::types::{SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, Submitter, cqueue, opcode, squeue};

/// The tag of requests whose completions say nothing of interest.
const IGNORED: u64 = u64::MAX;

/// One completion queue entry.
#[derive(Clone, Copy)]
pub struct Completion {
    pub tag: u64,
    pub result: i32,
    pub flags: u32,
}

impl Completion {
    /// Whether the request is over. A multishot request can end on any result, even a good one.
    pub fn is_last(self) -> bool {
        !cqueue::more(self.flags)
    }

    pub fn outcome(self) -> io::Result<usize> {
        usize::try_from(self.result).map_err(|_| io::Error::from_raw_os_error(-self.result))
    }
}

pub struct Queue {
    ring: IoUring,
    wait_flags: EnterFlags,
    /// Completions taken by the last `enter`, and by nothing later: whatever the caller does
    /// between `enter` and reading them happens after all of them.
    reaped: Vec<Completion>,
    next: usize,
    in_flight: usize,
    enters: u64,
}

impl Queue {
    pub fn new(depth: u32) -> io::Result<Self> {
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(depth * 4)
            .build(depth)?;
        let mut wait_flags = EnterFlags::GETEVENTS | EnterFlags::EXT_ARG;
        // Otherwise an idle ring shows up as iowait.
        wait_flags.set(EnterFlags::NO_IOWAIT, ring.params().is_feature_no_iowait());
        Ok(Self { ring, wait_flags, reaped: Vec::new(), next: 0, in_flight: 0, enters: 0 })
    }

    pub fn submitter(&self) -> Submitter<'_> {
        self.ring.submitter()
    }

    pub fn enters(&self) -> u64 {
        self.enters
    }

    /// Queues a request, submitting what is there first if the queue is full.
    ///
    /// # Safety
    /// Memory that `entry` names must stay valid until its last completion, and a descriptor until
    /// its last result.
    pub unsafe fn push(&mut self, entry: &squeue::Entry) {
        self.in_flight += 1;
        // SAFETY: the caller's promise.
        while unsafe { self.ring.submission().push(entry) }.is_err() {
            self.syscall(0, EnterFlags::empty(), None);
        }
    }

    /// Requests run in queue order, so this cannot hit a later request that reuses the tag.
    pub fn cancel(&mut self, tag: u64) {
        // SAFETY: a cancellation names no memory and no descriptor.
        unsafe { self.push(&opcode::AsyncCancel::new(tag).build().user_data(IGNORED)) }
    }

    /// Whether `enter` would submit or complete anything. Makes no system call.
    pub fn has_work(&mut self) -> bool {
        let submission = self.ring.submission();
        let busy = !submission.is_empty() || submission.taskrun() || submission.cq_overflow();
        drop(submission);
        busy || !self.ring.completion().is_empty()
    }

    /// Submits, waits up to `patience` for a completion, and reaps.
    pub fn enter(&mut self, patience: Duration) {
        if !patience.is_zero() {
            let timeout = Timespec::from(patience);
            self.syscall(1, self.wait_flags, Some(&SubmitArgs::new().timespec(&timeout)));
        } else if self.has_work() {
            self.syscall(0, EnterFlags::GETEVENTS, None);
        }
        self.reaped.drain(..self.next);
        self.next = 0;
        for entry in self.ring.completion() {
            let (tag, result, flags) = (entry.user_data(), entry.result(), entry.flags());
            let completion = Completion { tag, result, flags };
            self.in_flight -= usize::from(completion.is_last());
            if tag != IGNORED {
                self.reaped.push(completion);
            }
        }
    }

    pub fn next_completion(&mut self) -> Option<Completion> {
        let completion = *self.reaped.get(self.next)?;
        self.next += 1;
        Some(completion)
    }

    /// Cancels everything. Returns whether the kernel let go of it all in good time.
    pub fn quiesce(&mut self) -> bool {
        let all = opcode::AsyncCancel2::new(io_uring::types::CancelBuilder::any());
        // SAFETY: a cancellation names no memory and no descriptor.
        unsafe { self.push(&all.build().user_data(IGNORED)) };
        let deadline = std::time::Instant::now() + Duration::from_millis(500);
        while self.in_flight > 0 && std::time::Instant::now() < deadline {
            self.enter(Duration::from_millis(10));
        }
        self.in_flight == 0
    }

    fn syscall(&mut self, wanted: u32, flags: EnterFlags, args: Option<&SubmitArgs<'_, '_>>) {
        self.enters += 1;
        let queued = self.ring.submission().len() as u32;
        // SAFETY: every queued entry came through `push`, and `args` is there just when the flags
        // have EXT_ARG.
        let result = unsafe { self.ring.submitter().enter(queued, wanted, flags.bits(), args) };
        if let Err(error) = result {
            let passing = [libc::ETIME, libc::EINTR, libc::EBUSY, libc::EAGAIN, libc::ENOMEM];
            // Anything else means that completions were lost, and with them the guarantees.
            assert!(passing.contains(&error.raw_os_error().unwrap_or(0)), "io_uring_enter: {error}");
        }
    }
}
