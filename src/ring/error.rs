//! Why a ring could not be made, and what to do about it.

use std::{fs, io};

use rustix::process::{Resource, getrlimit};

/// A failure to set up io_uring. Each message gives the cause, then the cure.
#[derive(Debug, thiserror::Error)]
pub enum RingError {
    #[error(
        "io_uring is switched off by the sysctl kernel.io_uring_disabled={0}; set it to 0, or set \
         it to 1 and put this user in the group named by kernel.io_uring_group"
    )]
    Disabled(u8),
    #[error(
        "io_uring is forbidden to this process, most likely by a seccomp filter such as Docker's \
         default; allow io_uring_setup, io_uring_enter and io_uring_register"
    )]
    Forbidden,
    #[error(
        "io_uring is missing, filtered out or too old (this kernel is {0}); run on Linux 6.1 or \
         later with CONFIG_IO_URING, and allow io_uring_setup, io_uring_enter and io_uring_register"
    )]
    Unsupported(String),
    #[error(
        "not enough locked memory for io_uring (the limit is {0}, shared by this user's \
         processes); raise it with `ulimit -l` or LimitMEMLOCK=, or lower RINGFAN_RING_DEPTH or \
         RINGFAN_REACTORS"
    )]
    LockedMemory(String),
    #[error("cannot set up io_uring: {0}")]
    Other(io::Error),
}

impl RingError {
    pub(super) fn diagnose(error: io::Error) -> Self {
        let sysctl = fs::read_to_string("/proc/sys/kernel/io_uring_disabled");
        let disabled = sysctl.ok().and_then(|text| text.trim().parse().ok());
        Self::explain(error, disabled.unwrap_or(0))
    }

    fn explain(error: io::Error, disabled: u8) -> Self {
        match error.raw_os_error() {
            Some(libc::EPERM) if disabled > 0 => Self::Disabled(disabled),
            Some(libc::EPERM | libc::EACCES) => Self::Forbidden,
            // Kernels before 6.1 refuse DEFER_TASKRUN with EINVAL.
            Some(libc::ENOSYS | libc::EINVAL) => {
                Self::Unsupported(rustix::system::uname().release().to_string_lossy().into())
            }
            Some(libc::ENOMEM) => match getrlimit(Resource::Memlock).current {
                Some(bytes) => Self::LockedMemory(format!("{} KiB", bytes / 1024)),
                None => Self::Other(error),
            },
            _ => Self::Other(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(errno: i32, disabled: u8) -> String {
        RingError::explain(io::Error::from_raw_os_error(errno), disabled).to_string()
    }

    #[test]
    fn the_sysctl_is_told_apart_from_seccomp() {
        assert!(message(libc::EPERM, 2).contains("kernel.io_uring_disabled=2"));
        assert!(message(libc::EPERM, 0).contains("seccomp"));
    }

    #[test]
    fn an_old_kernel_is_told_the_floor() {
        assert!(message(libc::EINVAL, 0).contains("Linux 6.1"));
        assert!(message(libc::ENOSYS, 0).contains("Linux 6.1"));
    }
}
