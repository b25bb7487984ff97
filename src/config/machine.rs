//! What the process may use: CPUs, memory and descriptors.

use std::fs;
use std::path::Path;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Raises the soft limit on open files to the hard one. If that is refused, the old limit stands.
pub fn raise_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// The CPUs in the process's affinity mask, which its cpuset bounds.
pub fn allowed_cpus() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect()
}

/// How many CPUs the process can keep busy, counting a cgroup's quota.
pub fn usable_cpus() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The tightest memory limit on the process's cgroup and those above it.
pub fn cgroup_memory_limit() -> Option<usize> {
    limit_under(Path::new("/sys/fs/cgroup"), &fs::read_to_string("/proc/self/cgroup").ok()?)
}

fn limit_under(root: &Path, memberships: &str) -> Option<usize> {
    let groups = memberships.lines().filter_map(|line| match line.split_once(':')?.1.split_once(':')? {
        ("", path) => Some((root.to_owned(), path, "memory.max")),
        ("memory", path) => Some((root.join("memory"), path, "memory.limit_in_bytes")),
        _ => None,
    });
    let files = groups.flat_map(|(mount, path, file)| {
        Path::new(path.trim_start_matches('/')).ancestors().map(move |group| mount.join(group).join(file))
    });
    files.filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_limit_of_either_cgroup_version_wins() {
        let root = tempfile::tempdir().unwrap();
        for (file, limit) in
            [("a/memory.max", "3000\n"), ("a/b/memory.max", "max\n"), ("memory/memory.limit_in_bytes", "2000\n")]
        {
            let file = root.path().join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, limit).unwrap();
        }
        assert_eq!(limit_under(root.path(), "0::/a/b\n"), Some(3000));
        assert_eq!(limit_under(root.path(), "4:memory:/unseen\n1:cpu:/\n0::/a/b\n"), Some(2000));
        assert_eq!(limit_under(root.path(), "0::/\n"), None);
    }
}
